"""Parquet. Only the columns that may be needed are read."""

import contextlib
import re
from collections.abc import Iterator
from itertools import count, islice
from typing import IO, Any

from wepa_serve.reading import paths, unpacking
from wepa_serve.reading.document import Part, ReadOptions, Record, Records, Skipped, library

_MAY_BE_TEXT = re.compile(r"string|binary|json")
_LONGEST_HASH = 64  # bytes
_PACKED_TEXT = 0.9  # of its size, at most


def _asked_for(schema: Any, how: ReadOptions) -> list[str]:
    """The columns that the flags mention, or `text`."""
    asked = [path.casefold() for path in (how.field or "text", *how.carried_fields)]
    words = {word for path in asked for word in re.findall(r'\w+|(?<=")[^"]+(?=")', path)}
    return [name for name in schema.names if name.casefold() in (*words, *asked)]


def _decoded(value: Any) -> Any:
    """The value with its bytes as text, where they are UTF-8. Some writers store all strings so."""
    if isinstance(value, dict):
        return {name: _decoded(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_decoded, value))
    if isinstance(value, bytes):
        with contextlib.suppress(UnicodeDecodeError):
            return value.decode()
    return value


def _as_bytes(names: list[str]) -> Skipped:
    return Skipped(f"the bytes in {paths.listed(names)}", "save them as strings")


def _undecoded(row: dict[str, Any]) -> list[Skipped]:
    names = [n for n, each in row.items() if isinstance(each, bytes) and len(each) > _LONGEST_HASH]
    return [_as_bytes(names)] if names else []


def _holds_no_text(chunk: Any) -> bool:
    """Whether a chunk of bytes seems to hold pictures or the like, judged without reading it."""
    if chunk.is_stats_set and chunk.statistics.has_min_max:
        extremes = chunk.statistics.min_raw, chunk.statistics.max_raw
        # A writer may have cut them in the middle of a character.
        return any("\ufffd" in each.decode(errors="replace")[:-1] for each in extremes)
    packed_share = chunk.total_compressed_size / max(chunk.total_uncompressed_size, 1)
    return chunk.compression != "UNCOMPRESSED" and packed_share > _PACKED_TEXT


def _of_pictures(file: Any, number: int) -> set[str]:
    """The columns of a row group that are not worth reading."""
    group = file.metadata.row_group(number)
    binary = {each.name for each in file.schema_arrow if str(each.type).endswith("binary")}
    chunks = (group.column(n) for n in range(group.num_columns))
    return {c.path_in_schema for c in chunks if c.path_in_schema in binary and _holds_no_text(c)}


def _rows(file: Any, group: int, columns: list[str]) -> Iterator[dict[str, Any]]:
    for batch in file.iter_batches(64, [group], columns, use_threads=False):
        rows = batch.to_pylist()
        yield from map(_decoded, rows) if "binary" in str(batch.schema.types) else rows


def _group(
    file: Any, number: int, how: ReadOptions
) -> Iterator[tuple[dict[str, Any], list[Skipped]]]:
    """A row group's rows, each with what it lacks."""
    asked = _asked_for(file.schema_arrow, how)
    others = [
        e.name
        for e in file.schema_arrow
        if _MAY_BE_TEXT.search(str(e.type)) and e.name not in asked
    ]
    if how.field and how.field[0] not in "*@":
        skipped = [Skipped(paths.listed(others), "name it with --field")] if others else []
        yield from ((row, skipped) for row in _rows(file, number, asked))
        return
    pictures = sorted(_of_pictures(file, number).intersection(others))
    others = [name for name in others if name not in pictures]
    unread = [_as_bytes(pictures)] if pictures else []
    done = 0
    try:
        for row in _rows(file, number, asked + others):
            yield row, unread
            done += 1
    except (OSError, ValueError, OverflowError):  # perhaps only another column is damaged
        if not others or set(asked) <= set(how.carried_fields):
            raise
        skipped = [Skipped(f"{paths.listed(others)}, as one is damaged", "name each with --field")]
        rest = islice(_rows(file, number, asked), done, None)
        yield from ((row, skipped + unread) for row in rest)


def records(
    name: str, stream: IO[bytes], how: ReadOptions, groups: slice = slice(None), first: int = 1
) -> Iterator[Record]:
    """The rows of these row groups. `first` is the number of the first."""
    reader = library("pyarrow.parquet", "pyarrow")
    file = reader.ParquetFile(unpacking.seekable(stream), buffer_size=2**20, pre_buffer=False)
    numbers = count(first)
    for number in range(file.num_row_groups)[groups]:
        group = file.metadata.row_group(number)
        packed = sum(group.column(n).total_compressed_size for n in range(group.num_columns))
        unpacking.check_swelling(packed, group.total_byte_size)
        for row, skipped in _group(file, number, how):
            yield Record(f"{name}:{next(numbers)}", row, skipped + _undecoded(row))


def read(name: str, stream: IO[bytes], how: ReadOptions) -> Iterator[Part]:
    yield Records(name, records(name, stream, how))
