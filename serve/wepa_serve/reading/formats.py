"""Telling what a file is, by its first bytes and then by its name, and reading it as that."""

import io
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import PurePath
from typing import IO

from wepa_serve.reading import decoding, fields, records, single_texts, streams
from wepa_serve.reading.document import Document, Reading, Unreadable

_DOCUMENTS: dict[str, Callable[[str, IO[bytes], Reading], Document]] = {
    "text": single_texts.plain,
    "html": single_texts.html,
    "eml": single_texts.mail,
    "docx": single_texts.word,
    "pdf": single_texts.pdf,
}
RECORDS: dict[str, Callable[[str, IO[bytes], Reading], Iterator[records.Record]]] = {
    "json": records.json_whole,
    "jsonl": records.json_lines,
    "csv": records.separated,
    "tsv": records.separated,
    "xlsx": records.excel,
    "parquet": records.parquet,
}
FORMATS = (*_DOCUMENTS, *RECORDS)
_BY_SUFFIX = {
    **{f".{name}": name for name in ("html", "eml", "json", "jsonl", "csv", "tsv")},
    ".htm": "html",
    ".xhtml": "html",
    ".ndjson": "jsonl",
    ".tab": "tsv",
}
_MAIL = re.compile(
    r"(?:[\w-]+:.*\n(?:[ \t].*\n)*)*?(?:mime-version|content-transfer-encoding):", re.I
)
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"


def _of_archive(stream: IO[bytes]) -> str:
    folders = {name.partition("/")[0] for name in streams.archive_names(stream)}
    if not folders & {"word", "xl"}:
        raise Unreadable("it is a zip archive, and no Word or Excel file; unpack it first")
    return "docx" if "word" in folders else "xlsx"


def _of_text(suffix: str, head: bytes, how: Reading, default: str) -> str:
    text = head.decode(how.encoding or decoding.sniff(head), "replace").lstrip()
    first, *rest = (line for line in [*text.splitlines()[:9], "{"] if line.strip())
    named = _BY_SUFFIX.get(suffix)
    is_line = first.startswith("{") and not records.json_line("", first).problem
    if named == "json":
        return "jsonl" if is_line and len(rest) > 1 else "json"
    if named == "jsonl" or (how.field and not named):
        spread_over_lines = first.strip() in ("[", "{") and len(rest) > 1
        return "json" if spread_over_lines or first.startswith("[{") else "jsonl"
    if suffix == ".log" and is_line:
        return "jsonl"
    return named or ("eml" if _MAIL.match(text[:8192]) else default)


def unpacked(
    name: str, stream: IO[bytes], how: Reading, default: str = "text"
) -> tuple[IO[bytes], Reading]:
    """The file without any gzip round it, and the reading with its format filled in."""
    path = PurePath(name.lower())
    head, stream = streams.look_ahead(stream)
    if head.startswith(b"\x1f\x8b"):
        head, stream = streams.look_ahead(streams.gunzip(stream))
    suffix = (PurePath(path.stem) if path.suffix == ".gz" else path).suffix
    if head.startswith(b"PK\x03\x04"):
        stream = streams.seekable(stream)
        found = _of_archive(stream)
    elif head.startswith(_OLD_OFFICE):
        raise Unreadable(
            "it is an old or password-protected Office file; save it as .docx or .xlsx"
        )
    elif head.startswith(b"PAR1") and (suffix == ".parquet" or b"\0" in head):
        found = "parquet"
    elif head.startswith(b"%PDF-") or (suffix == ".pdf" and b"%PDF-" in head[:1024]):
        found = "pdf"
    elif suffix in (".pdf", ".docx", ".xlsx", ".parquet") and not how.format:
        raise Unreadable(f"it is no {suffix} file, whatever its name says; see --format")
    else:
        found = _of_text(suffix, head, how, default)
    return stream, replace(how, format=how.format or found)


def _documents(name: str, stream: IO[bytes], asked: Reading) -> Iterator[Document]:
    stream, how = unpacked(name, stream, asked)
    assert how.format is not None
    if how.format in _DOCUMENTS:
        yield _DOCUMENTS[how.format](name, stream, how)
        return
    # A model may write JSON itself, so a small file with no text in any field is tested whole.
    head, stream = streams.look_ahead(stream)
    try:
        yield from fields.documents(RECORDS[how.format](name, stream, how), how)
    except fields.NoText:
        if how.format != "json" or asked.format or len(head) == streams.HEAD_BYTES:
            raise
        whole = single_texts.plain(name, io.BytesIO(head), how)
        yield replace(whole, note="no field looks like a text, so the whole file was tested")


def describe(error: Exception) -> str:
    """Why a file could not be read. A parser's own message may quote the file."""
    if isinstance(error, Unreadable):
        return str(error)
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    if isinstance(error, UnicodeError):
        return "it is in another encoding; see --encoding"
    if type(error).__name__ == "LimitReachedError":  # pypdf's
        return "a part of it unpacks past the PDF reader's limit of 75 MB"
    return f"it is damaged or cut short ({type(error).__name__})"


def read(name: str, stream: IO[bytes], how: Reading) -> Iterator[Document]:
    try:
        yield from _documents(name, stream, how)
    except Exception as error:  # a parser may raise anything
        yield Document(name, problem=describe(error))
