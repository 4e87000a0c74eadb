"""From bytes to characters, in whatever encoding a file was saved."""

import codecs
import io
from typing import IO

from wepa_serve.reading import streams

_BOMS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def sniff(head: bytes) -> str:
    for mark, encoding in _BOMS:
        if head.startswith(mark):
            return encoding
    # UTF-16 without a mark: spaces and Latin letters put zeros on one side only.
    head = head[:4096]
    even = head[0::2].count(0)
    odd = head[1::2].count(0)
    if max(even, odd) > len(head) // 20 and min(even, odd) * 10 < max(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8-sig"


def errors_for(encoding: str) -> str:
    return "surrogateescape" if encoding == "utf-8-sig" else "replace"


def characters(stream: IO[bytes], encoding: str | None) -> IO[str]:
    """Decode a stream. Pass what is read from it through `repair`."""
    if encoding is None:
        head, stream = streams.look_ahead(stream, 4096)
        encoding = sniff(head)
    # Line ends stay as they are, so that spans count the characters of the file.
    return io.TextIOWrapper(stream, encoding, errors_for(encoding), newline="")


def repair(text: str) -> tuple[str, str | None]:
    """Deal with bytes that were not UTF-8, which arrive as lone surrogates. Also gives a note."""
    try:
        text.encode()
    except UnicodeEncodeError:
        raw = text.encode(errors="surrogateescape")
        lenient = raw.decode(errors="replace")
        damaged = lenient.count("\ufffd")
        if sum(not c.isascii() for c in lenient) > 2 * damaged:
            return lenient, f"{damaged} bytes were not UTF-8 and were replaced"
        note = "not UTF-8, so read as Windows-1252 (see --encoding)"
        return raw.decode("cp1252", errors="replace"), note
    return text, None
