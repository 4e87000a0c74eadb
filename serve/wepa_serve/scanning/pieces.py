"""Cutting input files into pieces, and reading one piece."""

import io
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import IO

import pyarrow.parquet
from pyarrow import fs

from wepa_serve.reading import Document, Reading, decoding, fields, formats, records, streams
from wepa_serve.reading.document import Unreadable

_PIECES = 512  # to aim for, so that all workers finish together
_PIECE_BYTES = 2**18, 2**26  # the least and the most
_GZIP_GROWTH = 50  # a piece must unpack all that lies before it, so later ones are larger
_CHUNK = 2**20


@dataclass(frozen=True)
class Input:
    name: str  # as the user would write it
    location: str  # as any node can open it
    size: int
    changed: int | None

    def open(self) -> IO[bytes]:
        store, path = locate(self.location)
        return io.BufferedReader(store.open_input_file(path), _CHUNK)


@dataclass(frozen=True)
class Piece:
    name: str
    input: Input
    how: Reading
    field: str = fields.DEFAULT_FIELD  # for records of no known shape
    first: int = 1  # the number of its first line or row
    start: int = 0  # unpacked bytes of JSON Lines, or rows of a Parquet row group
    size: int | None = None  # None for all that is left
    row_group: int | None = None
    problem: str | None = None  # with the whole file


def locate(location: str) -> tuple[fs.FileSystem, str]:
    if "://" not in location:
        return fs.LocalFileSystem(), os.path.abspath(location)
    if "@" in location.split("/")[2] and ":" in location.split("/")[2].partition("@")[0]:
        raise ValueError("a URL must hold no password; give credentials in the environment")
    store, path = fs.FileSystem.from_uri(location)
    return store, path


def find_inputs(names: Sequence[str]) -> list[Input]:
    """Files, and all in folders but those whose names begin with a dot or an underscore."""
    found: dict[str, Input] = {}
    for name in names:
        store, path = locate(name)
        named = store.get_file_info(path)
        if named.type == fs.FileType.NotFound:
            raise ValueError(f"{name}: no such file or folder")
        infos = (
            [named] if named.is_file else store.get_file_info(fs.FileSelector(path, recursive=True))
        )
        base, mark, options = name.partition("?") if "://" in name else (name, "", "")
        for info in sorted(infos, key=lambda info: info.path):
            below = info.path[len(path.rstrip("/")) :]
            if info.is_file and "/." not in below and "/_" not in below:
                shown = base.rstrip("/") + below
                location = shown + mark + options if "://" in name else info.path
                found.setdefault(location, Input(shown, location, info.size, info.mtime_ns))
    if not found:
        raise ValueError("found no file to scan")
    return list(found.values())


def piece_bytes(inputs: Sequence[Input]) -> int:
    least, most = _PIECE_BYTES
    return min(max(sum(each.size for each in inputs) // _PIECES, least), most)


def _cut_lines(stream: IO[bytes], whole: Piece, target: int) -> Iterator[Piece]:
    """Cut a file at line ends. Counting lines is hundreds of times faster than testing them."""
    head, stream = streams.look_ahead(stream)
    if (encoding := decoding.sniff(head)) != "utf-8-sig":
        yield whole
        return
    piece = replace(whole, how=replace(whole.how, encoding=encoding))
    size = 0
    lines = 0
    last = b""
    try:
        while chunk := stream.read(min(_CHUNK, target)) + stream.readline(_CHUNK):
            size += len(chunk)
            lines += chunk.count(b"\n") + chunk.count(b"\r") - (last + chunk).count(b"\r\n")
            last = chunk[-1:]
            if last == b"\n" and size >= max(
                target, 0 if stream.seekable() else piece.start // _GZIP_GROWTH
            ):
                yield replace(piece, size=size)
                piece = replace(piece, first=piece.first + lines, start=piece.start + size)
                size = 0
                lines = 0
    except Exception:  # the last piece will come to the damage too, and report it in its place
        size += 1
    if size:
        yield piece


def _cut_row_groups(stream: IO[bytes], whole: Piece, target: int) -> Iterator[Piece]:
    metadata = pyarrow.parquet.ParquetFile(streams.seekable(stream)).metadata
    first = 1
    for number in range(metadata.num_row_groups):
        group = metadata.row_group(number)
        rows = max(1, group.num_rows * target // max(1, group.total_byte_size))
        for start in range(0, group.num_rows, rows):
            yield replace(whole, first=first + start, start=start, size=rows, row_group=number)
        first += group.num_rows


def cut(number: int, source: Input, how: Reading, target: int) -> list[Piece]:
    """Cut one input into pieces. One that cannot be read is a piece with a problem.

    A file that cannot be opened raises, as that may pass.
    """
    whole = Piece("", source, how)
    with source.open() as head, source.open() as file:
        try:
            stream, how = formats.unpacked(source.name, head, how, default="jsonl")
            if how.format not in ("jsonl", "parquet"):
                raise Unreadable("it is neither JSON Lines nor Parquet; `wepa detect` reads others")
            _, field = fields.with_field(formats.RECORDS[how.format](source.name, stream, how), how)
            whole = Piece("", source, how, field)
            (stream, _) = formats.unpacked(source.name, file, how)
            pieces = list(
                (_cut_lines if how.format == "jsonl" else _cut_row_groups)(stream, whole, target)
            )
        except Exception as error:  # a parser may raise anything
            pieces = [replace(whole, problem=formats.describe(error))]
    return [replace(piece, name=f"part-{number:06d}-{n:06d}") for n, piece in enumerate(pieces)]


def _records(piece: Piece, file: IO[bytes]) -> Iterator[records.Record]:
    name = piece.input.name
    (stream, _) = formats.unpacked(piece.input.name, file, piece.how)
    if piece.row_group is None:
        return records.json_lines(
            name, streams.part(stream, piece.start, piece.size), piece.how, piece.first
        )
    rows = records.parquet_rows(stream, [piece.row_group], piece.start)
    return (
        records.Record(f"{name}:{n}", row)
        for n, row in enumerate(islice(rows, piece.size), piece.first)
    )


def documents(piece: Piece) -> Iterator[Document]:
    if piece.problem:
        yield Document(piece.input.name, problem=piece.problem)
        return
    with piece.input.open() as file:
        try:
            for record in _records(piece, file):
                yield from fields.documents_of(record, piece.how, piece.field)
        except Exception as error:  # a parser may raise anything
            yield Document(piece.input.name, problem=formats.describe(error))
