"""From a file to its documents, through any archives and messages that it holds."""

import zipfile
from collections.abc import Iterator
from dataclasses import replace
from typing import IO

from wepa_serve.reading import fields, formats, sniffing, unpacking
from wepa_serve.reading.document import (
    Document,
    InnerFile,
    ReadOptions,
    Record,
    Records,
    Unreadable,
)

_MAX_DEPTH = 4  # files within files


class _Meter:
    """What one file has unpacked to, at all depths together."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._size = unpacking.size_of(stream)
        self._unpacked = 0

    def add(self, size: int) -> None:
        self._unpacked += size
        unpacking.check_swelling(self._size, self._unpacked)

    @property
    def is_over(self) -> bool:
        return unpacking.swells(self._size, self._unpacked)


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
    return "it is damaged or cut short"


def _measure_members(stream: IO[bytes], meter: _Meter) -> None:
    """Count a zip file's members before any is read. Python holds to their stated sizes."""
    with zipfile.ZipFile(stream) as archive:
        size = sum(member.file_size for member in archive.infolist())
    stream.seek(0)
    meter.add(size)


def _inner(file: InnerFile, asked: ReadOptions, meter: _Meter, depth: int) -> Iterator[Document]:
    if depth > _MAX_DEPTH:
        problem = f"it lies within over {_MAX_DEPTH} other files; unpack them first"
        yield Document.unreadable(file.source, problem)
        return
    how = replace(asked, format=file.format, encoding=asked.encoding or file.encoding)
    yield from _guarded(file.source, file.content, how, meter, depth)


def _of_table(table: Records, how: ReadOptions) -> Iterator[Document]:
    """A table's documents. Damage costs neither the rows before it nor the file's other tables."""
    problems = []

    def until_damaged() -> Iterator[Record]:
        try:
            yield from table.records
        except Exception as error:  # a parser may raise anything
            problems.append(describe(error))

    yield from fields.documents(replace(table, records=until_damaged()), how)
    yield from (Document.unreadable(table.source, problem) for problem in problems)


def _documents(
    name: str, packed: IO[bytes], asked: ReadOptions, meter: _Meter, depth: int
) -> Iterator[Document]:
    if depth:  # the outermost file's compression has a limit of its own
        packed = unpacking.unpacked(packed, meter.add)
    stream, how = sniffing.identify(name, packed, asked)
    head, stream = unpacking.look_ahead(stream, 4)
    if head == b"PK\x03\x04":
        _measure_members(stream, meter)
    for part in formats.parts(name, stream, how):
        if isinstance(part, Document):
            yield part
        elif isinstance(part, InnerFile):
            yield from _inner(part, asked, meter, depth + 1)
            if meter.is_over:
                raise Unreadable("the rest of it was not read, as it unpacks to too much")
        else:
            yield from _of_table(part, how)


def _guarded(
    name: str, stream: IO[bytes], how: ReadOptions, meter: _Meter, depth: int
) -> Iterator[Document]:
    try:
        yield from _documents(name, stream, how, meter, depth)
    except Exception as error:  # a parser may raise anything
        yield Document.unreadable(name, describe(error))


def read(name: str, stream: IO[bytes], how: ReadOptions) -> Iterator[Document]:
    return _guarded(name, stream, how, _Meter(stream), depth=0)
