"""Files that hold many records: JSON, JSON Lines, CSV, Excel and Parquet."""

import csv
import json
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, count, islice
from typing import IO, Any

from wepa_serve.reading import decoding, streams
from wepa_serve.reading.document import MAX_CHARACTERS, TOO_LONG, Reading, Unreadable, library

_DELIMITERS = ",;\t|"
_BLANK = "\x1a\0\ufeff \t\r\n"
_TITLE_ROWS = 8
_NAME_CHARACTERS = 40
_SPACE = re.compile(f"[{_BLANK}]*")


@dataclass(frozen=True)
class Record:
    source: str
    value: Any = None
    problem: str | None = None
    note: str | None = None


def json_line(source: str, line: str) -> Record:
    line, note = decoding.repair(line)
    try:
        return Record(source, json.loads(line.strip(_BLANK), strict=False), note=note)
    except (ValueError, RecursionError):
        return Record(source, problem="it is not valid JSON" + (f"; {note}" if note else ""))


def json_lines(name: str, stream: IO[bytes], how: Reading, first: int = 1) -> Iterator[Record]:
    text = decoding.characters(stream, how.encoding)
    for number, line in enumerate(iter(lambda: text.readline(MAX_CHARACTERS), ""), first):
        if len(line) == MAX_CHARACTERS:
            while line and line[-1] not in "\r\n":
                line = text.readline(MAX_CHARACTERS)
            yield Record(f"{name}:{number}", problem=TOO_LONG)
        elif line.strip(_BLANK):
            yield json_line(f"{name}:{number}", line)


def _json_values(text: str) -> Iterator[Any]:
    """The JSON values in a text: one, or several in a row as `jq` prints them."""
    decoder = json.JSONDecoder(strict=False)
    position = 0
    while (position := _SPACE.match(text, position).end()) < len(text):  # type: ignore[union-attr]
        try:
            value, position = decoder.raw_decode(text, position)
        except json.JSONDecodeError as error:
            raise Unreadable(f"it is not valid JSON (line {error.lineno}); see --format") from None
        yield value


def json_whole(name: str, stream: IO[bytes], how: Reading) -> Iterator[Record]:
    """Read a JSON file. The items of a list are records, and so is any other value."""
    raw = streams.whole(stream)
    encoding = how.encoding or decoding.sniff(raw)
    text, note = decoding.repair(raw.decode(encoding, decoding.errors_for(encoding)))
    values = list(_json_values(text))
    items = values[0] if len(values) == 1 and isinstance(values[0], list) else values
    if items and all(isinstance(item, dict) and "role" in item for item in items) and not how.field:
        items = [{"messages": items}]
    if len(items) == 1 and items[0] is values[0]:
        yield Record(name, items[0], note=note)
    else:
        yield from (Record(f"{name}:{n}", item, note=note) for n, item in enumerate(items, 1))


Row = tuple[int, Sequence[Any]]  # its number, and its cells


def _filled(cells: Sequence[Any]) -> list[str]:
    texts = ("" if cell is None else str(cell).strip(_BLANK) for cell in cells)
    return [text for text in texts if text]


def _below_titles(rows: Iterator[Row]) -> Iterator[Row]:
    """Skip the titles that a report has in its first column, above a row of short names."""
    head = list(islice(rows, _TITLE_ROWS))
    for index, (_, cells) in enumerate(head):
        texts = _filled(cells)
        if any(len(text) > 3 * _NAME_CHARACTERS for text in texts):
            break
        if _filled(cells[1:]):
            names = all(len(text) <= _NAME_CHARACTERS and not text.isdecimal() for text in texts)
            return chain(head[index:] if names else head, rows)
    return chain(head, rows)


def _table(name: str, rows: Iterator[Row]) -> Iterator[Record]:
    """Make records of rows. The first that is neither empty nor a title names the columns."""
    header: list[str] = []
    for number, row in _below_titles(rows):
        repaired = [decoding.repair(c) if isinstance(c, str) else (c, None) for c in row]
        cells = ["" if cell is None else cell for cell, _ in repaired]
        if not _filled(cells):
            continue
        if not header:
            for column, cell in enumerate(cells, 1):
                title = str(cell).strip(_BLANK)
                header.append(title if title and title not in header else f"column{column}")
        elif _filled(cells[len(header) :]):
            yield Record(
                f"{name}:{number}", problem="it has more cells than the first row has names"
            )
        else:
            note = next((note for _, note in repaired if note), None)
            yield Record(f"{name}:{number}", dict(zip(header, cells, strict=False)), note=note)


def separated(name: str, stream: IO[bytes], how: Reading) -> Iterator[Record]:
    """Read CSV or TSV. The first line shows the delimiter; rows count as in a spreadsheet."""
    text = decoding.characters(stream, how.encoding)
    lines = iter(lambda: text.readline(MAX_CHARACTERS), "")
    first = next((line for line in lines if line.strip(_BLANK)), "").lstrip("\ufeff")
    stated = re.fullmatch(r"sep=(.)\r?\n?", first)
    head = [] if stated else [first]
    while 0 < len(head) < _TITLE_ROWS and re.fullmatch(rf"#[^{_DELIMITERS}]*|\s+", head[-1]):
        head.append(next(lines, ""))  # a comment shows no delimiter
    outside_quotes = re.sub(r'"[^"]*"', "", "".join(head))
    delimiter = stated[1] if stated else max(_DELIMITERS, key=outside_quotes.count)
    if not stated and delimiter not in outside_quotes and how.format == "tsv":
        delimiter = "\t"
    csv.field_size_limit(MAX_CHARACTERS)
    rows = csv.reader(chain(head, lines), delimiter=delimiter, strict=delimiter != "\t")
    try:
        yield from _table(name, enumerate(rows, 1))
    except csv.Error as error:
        raise Unreadable(f"it is not valid CSV from line {rows.line_num} on: {error}") from None


def excel(name: str, stream: IO[bytes], _: Reading) -> Iterator[Record]:
    openpyxl = library("openpyxl", "openpyxl")
    warnings.filterwarnings("ignore", module="openpyxl")
    sheets = openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets
    for sheet in sheets:
        sheet.reset_dimensions()  # some programs state a size that hides rows
        rows = (
            [openpyxl.utils.escape.unescape(c) if isinstance(c, str) else c for c in row]
            for row in sheet.iter_rows(values_only=True)
        )
        yield from _table(f"{name}:{sheet.title}" if len(sheets) > 1 else name, enumerate(rows, 1))


def _columns(schema: Any, how: Reading) -> list[str]:
    """The columns that may be needed: those that the flags mention, or else all with strings."""
    paths = [path for path in (how.field, how.id_field) if path]
    words = {word for path in paths for word in re.findall(r'[\w]+|(?<=")[^"]+(?=")', path)}
    if how.field and how.field[0] not in "*@":
        return [name for name in schema.names if name in words or name in paths]
    return [
        each.name
        for each in schema
        if "string" in str(each.type) or each.name in (*words, *paths, "text")
    ]


def parquet(
    name: str, stream: IO[bytes], how: Reading, groups: slice = slice(None), first: int = 1
) -> Iterator[Record]:
    """The rows of these row groups. `first` is the number of the first."""
    reader = library("pyarrow.parquet", "pyarrow")
    file = reader.ParquetFile(streams.seekable(stream), buffer_size=2**20, pre_buffer=False)
    columns = _columns(file.schema_arrow, how)
    numbers = count(first)
    for number in range(file.num_row_groups)[groups]:
        group = file.metadata.row_group(number)
        packed = sum(group.column(n).total_compressed_size for n in range(group.num_columns))
        streams.check_swelling(packed, group.total_byte_size)
        for batch in file.iter_batches(64, [number], columns, use_threads=False):
            yield from (Record(f"{name}:{next(numbers)}", row) for row in batch.to_pylist())
