"""Cutting input files into pieces, and reading one piece."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import IO

import pyarrow.parquet

from wepa_serve.reading import (
    Document,
    ReadOptions,
    chat_chunks,
    decoding,
    fields,
    opening,
    sniffing,
    unpacking,
)
from wepa_serve.reading.document import Record
from wepa_serve.reading.readers import json_lines, parquet
from wepa_serve.scanning.inputs import Input
from wepa_serve.scanning.stores import StoreError

_PIECES = 512  # to aim for, so that all workers finish together
_PIECE_BYTES = 2**18, 2**26  # the least and the most
_PACKED_GROWTH = 50  # a piece must unpack all that lies before it, so later ones are larger
_CHUNK = 2**20


@dataclass(frozen=True)
class Piece:
    name: str
    input: Input
    how: ReadOptions
    columns: Sequence[str] = ()  # with the texts; if there are none, the file is read whole
    first: int = 1  # the number of its first line or row
    start: int = 0  # unpacked bytes of JSON Lines, or row groups of Parquet
    size: int | None = None  # None for all that is left


def piece_bytes(inputs: Sequence[Input]) -> int:
    least, most = _PIECE_BYTES
    return min(max(sum(each.size for each in inputs) // _PIECES, least), most)


def _cut_lines(stream: IO[bytes], whole: Piece, target: int) -> Iterator[Piece]:
    """Cut a file at line ends. Counting lines is hundreds of times faster than testing them."""
    head, stream = unpacking.look_ahead(stream)
    if decoding.choose(head, None)[0] not in (decoding.UTF_8, "cp1252"):
        yield whole
        return
    piece = replace(whole, how=replace(whole.how, encoding=decoding.UTF_8))
    size = 0
    lines = 0
    last = b""
    try:
        while chunk := stream.read(min(_CHUNK, target)) + stream.readline(_CHUNK):
            size += len(chunk)
            lines += chunk.count(b"\n") + chunk.count(b"\r") - (last + chunk).count(b"\r\n")
            last = chunk[-1:]
            if last == b"\n" and size >= max(
                target, 0 if stream.seekable() else piece.start // _PACKED_GROWTH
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
    metadata = pyarrow.parquet.ParquetFile(unpacking.seekable(stream)).metadata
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


def _records(piece: Piece, stream: IO[bytes]) -> Iterator[Record]:
    name = piece.input.name
    if piece.how.format == "jsonl":
        part = unpacking.part(stream, piece.start, piece.size)
        return json_lines.records(name, part, piece.how, piece.first)
    groups = slice(piece.start, piece.size and piece.start + piece.size)
    return parquet.records(name, stream, piece.how, groups, piece.first)


def _cut(source: Input, how: ReadOptions, target: int) -> list[Piece]:
    with source.open() as head, source.open() as file:
        stream, how = sniffing.identify(source.name, head, how, expect_lines=True)
        whole = Piece("", source, how)
        if how.format not in ("jsonl", "parquet"):
            return [whole]
        sample = fields.sample_of(_records(whole, stream))
        is_streamed = any(chat_chunks.JOINED in record.remarks for record in sample)
        if is_streamed or not (columns := fields.columns_of(sample, how)):
            return [whole]
        cutting = _cut_lines if how.format == "jsonl" else _cut_row_groups
        return list(cutting(unpacking.unpacked(file), replace(whole, columns=columns), target))


def cut(number: int, source: Input, how: ReadOptions, target: int) -> list[Piece]:
    """Cut one input into pieces. A store that keeps failing raises StoreError, as that may pass."""
    try:
        pieces = _cut(source, how, target)
    except StoreError:
        raise
    except Exception:  # a parser may raise anything, and will again when the piece is read
        pieces = [Piece("", source, how)]
    return [replace(piece, name=f"part-{number:06d}-{n:06d}") for n, piece in enumerate(pieces)]


def documents(piece: Piece) -> Iterator[Document]:
    with piece.input.open() as file:
        if not piece.columns:
            yield from opening.read(piece.input.name, file, piece.how)
            return
        try:
            for record in _records(piece, unpacking.unpacked(file)):
                yield from fields.documents_of(record, piece.how, piece.columns)
        except Exception as error:  # a parser may raise anything
            yield Document.unreadable(piece.input.name, opening.describe(error))
