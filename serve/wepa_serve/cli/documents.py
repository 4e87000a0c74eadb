"""Reading texts from files, folders, standard input and JSON Lines, one at a time."""

import codecs
import io
import json
import os
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from wepa_serve.cli.terminal import describe

MAX_CHARACTERS = 2**23  # in one text; tokenizing takes over a hundred bytes for each
_TOO_LONG = f"it has over {MAX_CHARACTERS:,} characters; split it"
_BOMS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


@dataclass(frozen=True)
class Document:
    source: str
    content: Any = None  # a string, or whatever list a JSON field held
    problem: str | None = None  # why there is no content
    note: str | None = None


def _sniff(head: bytes) -> str:
    for mark, encoding in _BOMS:
        if head.startswith(mark):
            return encoding
    # UTF-16 without a mark: spaces and Latin letters put zeros on one side only.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 20 and min(even, odd) * 10 < max(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8-sig"


def _repair(text: str) -> tuple[str, str | None]:
    """Deal with bytes that were not UTF-8, which arrive as lone surrogates."""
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


def _record(source: str, line: str, field: str) -> Document:
    line, note = _repair(line)
    try:
        record = json.loads(line.removeprefix("\ufeff"))
    except (ValueError, RecursionError):
        return Document(source, problem="it is not valid JSON" + (f"; {note}" if note else ""))
    if not isinstance(record, dict) or field not in record:
        return Document(source, problem=f"it has no field {field!r} (see --field)")
    if not isinstance(record[field], str | list):
        return Document(source, problem=f"field {field!r} is neither text nor token ids")
    return Document(source, record[field], note=note)


def _read(name: str, stream: Any, field: str | None, encoding: str | None) -> Iterator[Document]:
    head = stream.read(4096)
    encoding = encoding or _sniff(head)
    errors = "surrogateescape" if encoding == "utf-8-sig" else "replace"
    # Line ends stay as they are, so that spans count the characters of the file.
    text = io.TextIOWrapper(
        io.BufferedReader(_Rejoined(head, stream)), encoding, errors, newline=""
    )
    if field is None:
        content, note = _repair(text.read(MAX_CHARACTERS + 1))
        if len(content) > MAX_CHARACTERS:
            yield Document(name, problem=_TOO_LONG)
        elif "\0" in content.rstrip("\0") or content.startswith("%PDF-"):
            yield Document(name, problem="it is not plain text; save it as text first")
        else:
            yield Document(name, content, note=note)
        return
    for number, line in enumerate(iter(lambda: text.readline(MAX_CHARACTERS), ""), 1):
        if len(line) == MAX_CHARACTERS:
            while line and line[-1] not in "\r\n":
                line = text.readline(MAX_CHARACTERS)
            yield Document(f"{name}:{number}", problem=_TOO_LONG)
        elif line.strip("\x1a \t\r\n"):
            yield _record(f"{name}:{number}", line, field)


class _Rejoined(io.RawIOBase):
    """A stream with its first bytes put back, as a pipe cannot seek."""

    def __init__(self, head: bytes, rest: Any) -> None:
        self._head, self._rest = io.BytesIO(head), rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return self._head.readinto(buffer) or self._rest.readinto1(buffer)


def _files(path: str) -> Iterator[str | OSError]:
    """The file itself, or a folder's regular files in order; hidden ones are passed over."""
    if not os.path.isdir(path):
        yield path
        return
    errors: list[OSError] = []
    for folder, folders, names in os.walk(path, onerror=errors.append):
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        files = (os.path.join(folder, name) for name in sorted(names) if not name.startswith("."))
        yield from filter(os.path.isfile, files)
    yield from errors


def documents(paths: Sequence[str], field: str | None, encoding: str | None) -> Iterator[Document]:
    for path in paths:
        if path == "-":
            yield from _read("<stdin>", sys.stdin.buffer, field, encoding)
            continue
        for file in _files(path):
            try:
                if isinstance(file, OSError):
                    raise file
                lines = Path(file).suffix.lower() in (".jsonl", ".ndjson")
                with open(file, "rb") as stream:
                    yield from _read(file, stream, field or ("text" if lines else None), encoding)
            except OSError as error:
                yield Document(error.filename or path, problem=error.strerror or describe(error))
            except UnicodeError as error:
                yield Document(str(file), problem=f"it is not {encoding}: {error}")
