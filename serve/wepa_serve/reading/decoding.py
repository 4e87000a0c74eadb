"""From bytes to characters, in whatever encoding a file was saved."""

import codecs
import contextlib
import io
import re
from typing import IO

from wepa_serve.reading import unpacking

UTF_8 = "utf-8-sig"
_BOMS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_NAMES = {"cp1252": "Windows-1252", "mac_roman": "Mac Roman"}
_MOST_ACCENTS = 0.1  # of the bytes of a text in a Western language
_MAC_APOSTROPHE = re.compile(rb"[a-z]\xd5[a-z]")
_OFTEN_WRONG = ("ascii", "iso8859-1", "utf-8")  # as a file's own word on its encoding


def by_marks(head: bytes) -> str:
    """The form of Unicode that the first bytes show; UTF-8 if they show none."""
    for mark, encoding in _BOMS:
        if head.startswith(mark):
            return encoding
    # UTF-16 without a mark: spaces and Latin letters put zeros on one side only.
    head = head[:4096]
    even = head[0::2].count(0)
    odd = head[1::2].count(0)
    if max(even, odd) > len(head) // 20 and min(even, odd) * 10 < max(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return UTF_8


def _is_mostly_utf_8(raw: bytes) -> bool:
    lenient = codecs.getincrementaldecoder("utf-8")("replace").decode(raw)
    damaged = lenient.count("\ufffd")
    return not damaged or len(lenient) - len(lenient.encode("ascii", "ignore")) > 2 * damaged


def _older_encoding(raw: bytes) -> str:
    """A guess for bytes that are not UTF-8.

    charset-normalizer tells other scripts apart. With a few accents among ASCII it has too little
    to go on, and often names a Baltic or Central European page for an English text.
    """
    if sum(byte > 127 for byte in raw) <= max(8, _MOST_ACCENTS * len(raw)):
        return "mac_roman" if _MAC_APOSTROPHE.search(raw) else "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(raw.rpartition(b"\n")[0] if len(raw) == unpacking.HEAD_BYTES else raw).best()
    return best.encoding if best else "cp1252"


def _read_as(encoding: str) -> list[str]:
    return [f"not UTF-8, so read as {_NAMES.get(encoding, encoding)} (see --encoding)"]


def choose(head: bytes, asked: str | None) -> tuple[str, list[str]]:
    """The encoding of a file that begins so, and a remark if it is a guess."""
    if asked:
        return asked, []
    encoding = by_marks(head)
    if encoding == UTF_8 and not _is_mostly_utf_8(head):
        encoding = _older_encoding(head)
    return encoding, [] if encoding in (UTF_8, "utf-16", "utf-32") else _read_as(encoding)


def characters(stream: IO[bytes], asked: str | None) -> tuple[IO[str], list[str]]:
    """Decode a stream. Pass what is read from it through `repair`."""
    head = b""
    if not asked:
        head, stream = unpacking.look_ahead(stream)
    encoding, remarks = choose(head, asked)
    if not asked and encoding == "cp1252":  # `repair` does it, and spares any lines in UTF-8
        encoding, remarks = UTF_8, []
    errors = "surrogateescape" if encoding == UTF_8 else "replace"
    # Line ends stay as they are, so that spans count the characters of the file.
    return io.TextIOWrapper(stream, encoding, errors, newline=""), remarks


def repair(text: str) -> tuple[str, list[str]]:
    """Deal with bytes that were not UTF-8, which arrive as lone surrogates, and say so."""
    try:
        text.encode()
    except UnicodeEncodeError:
        raw = text.encode(errors="surrogateescape")
        if _is_mostly_utf_8(raw + b" "):
            lenient = raw.decode(errors="replace")
            damaged = lenient.count("\ufffd")
            return lenient, [f"{damaged} bytes were not UTF-8 and were replaced"]
        return raw.decode("cp1252", errors="replace"), _read_as("cp1252")
    return text, []


def decode(raw: bytes, asked: str | None) -> tuple[str, list[str]]:
    stream, guessed = characters(io.BytesIO(raw), asked)
    text, repaired = repair(stream.read())
    return text, guessed + repaired


def trusted(declared: str | None, raw: bytes) -> str | None:
    """The encoding that a message or a page declares, unless its bytes speak against it."""
    with contextlib.suppress(LookupError, ValueError):
        encoding = codecs.lookup(declared or "ascii").name
        raw.decode(encoding)
        is_utf_8 = not raw.isascii() and b"\0" not in raw and _is_mostly_utf_8(raw)
        if encoding not in _OFTEN_WRONG and not is_utf_8:
            return encoding
    return None
