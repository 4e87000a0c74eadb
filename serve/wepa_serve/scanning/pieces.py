"""Cutting input files into pieces, and reading one piece."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import IO

import pyarrow.parquet

from wepa_serve.reading import Document, Reading, decoding, fields, formats, records, streams
from wepa_serve.reading.document import Unreadable
from wepa_serve.scanning.inputs import Input

_PIECES = 512  # to aim for, so that all workers finish together
_PIECE_BYTES = 2**18, 2**26  # the least and the most
_GZIP_GROWTH = 50  # a piece must unpack all that lies before it, so later ones are larger
_CHUNK = 2**20


@dataclass(frozen=True)
class Piece:
    name: str
    input: Input
    how: Reading
    field: str = fields.DEFAULT_FIELD  # for records of no known shape
    first: int = 1  # the number of its first line or row
    start: int = 0  # unpacked bytes of JSON Lines, or row groups of Parquet
    size: int | None = None  # None for all that is left
    problem: str | None = None  # with the whole file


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
    """Cut a file between row groups. One can only be read from its start, so none is split."""
    metadata = pyarrow.parquet.ParquetFile(streams.seekable(stream)).metadata
    piece = whole
    size = 0
    rows = 0
    for end in range(1, metadata.num_row_groups + 1):
        size += metadata.row_group(end - 1).total_byte_size
        rows += metadata.row_group(end - 1).num_rows
        if size >= target or end == metadata.num_row_groups:
            yield replace(piece, size=end - piece.start)
            piece = replace(whole, first=1 + rows, start=end)
            size = 0


def cut(number: int, source: Input, how: Reading, target: int) -> list[Piece]:
    """Cut one input into pieces. One that cannot be read is a piece with a problem.

    A store that keeps failing raises StoreError, as that may pass.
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
    if piece.how.format == "jsonl":
        part = streams.part(stream, piece.start, piece.size)
        return records.json_lines(name, part, piece.how, piece.first)
    groups = slice(piece.start, piece.start + (piece.size or 0))
    return records.parquet(name, stream, piece.how, groups, piece.first)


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
