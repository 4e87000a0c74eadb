"""CSV and TSV.

Python's csv module does the parsing. The separator is our own guess: CleverCSV finds it as well
under titles, but splits a single column of prose at its spaces.
"""

import csv
import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from itertools import chain, count, islice
from typing import IO

from wepa_serve.reading import decoding, tables
from wepa_serve.reading.document import MAX_CHARACTERS, TOO_LONG, Part, ReadOptions, Record, Records

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
_NONE = "\x1f"  # for a file of one column; no text holds it
_OVER_THE_LIMIT = "\x1e\x1e"  # stands for such a line; no text holds it either
_HEAD_LINES = 200
_TITLE_ROWS = 12
_STRAY_QUOTE = "a quote was never closed, and was taken as a plain character"


class _Lines:
    """A file's lines, of which those of the row in hand can be put back."""

    def __init__(self, lines: Iterator[str]) -> None:
        self._lines = lines
        self._again = deque[str]()
        self.taken: list[str] = []

    def __iter__(self) -> "_Lines":
        return self

    def __next__(self) -> str:
        self.taken.append(self._again.popleft() if self._again else next(self._lines))
        return self.taken[-1]

    def keep_only_the_first(self) -> str:
        self._again.extendleft(reversed(self.taken[1:]))
        return self.taken[0]


def _swallowed_rows(lines: list[str], cells: list[str], separator: str) -> bool:
    """Whether two stray quotes made one row of several. Prose has commas, so those tell nothing.

    Each line then has a whole row's separators, and some of them have landed in a cell.
    """
    counts = {line.count(separator) for line in lines}
    are_whole_rows = len(counts) == 1 and min(counts) >= max(1, len(cells) - 1)
    return len(lines) > 1 and separator != "," and are_whole_rows


def _rows(all_lines: Iterable[str], separator: str, first: int = 1) -> Iterator[tables.Row]:
    lines = _Lines(iter(all_lines))
    reader = csv.reader(lines, delimiter=separator, strict=True)
    for number in count(first):
        lines.taken = []
        try:
            cells = next(reader)
        except StopIteration:
            return
        except csv.Error:
            cells = None
        if cells and any(_OVER_THE_LIMIT in cell for cell in cells):
            yield tables.Row(number, [], problem=TOO_LONG)
        elif cells is None or _swallowed_rows(lines.taken, cells, separator):
            line = lines.keep_only_the_first()
            yield tables.Row(number, _split_alone(line, separator), [_STRAY_QUOTE])
        else:
            yield tables.Row(number, cells)


def _split_alone(line: str, separator: str) -> list[str]:
    """The cells of one line with a stray quote. Those that are rightly quoted stay so."""
    mark = re.escape(separator)
    cell = re.compile(rf'(?:"((?:[^"]|"")*+)"|([^{mark}]*))(?:{mark}|\Z)')
    found = cell.findall(line.rstrip("\r\n"))
    return [quoted.replace('""', '"') or plain for quoted, plain in found]


def _fit(head: list[str], separator: str) -> float:
    """How well a separator makes a table of the first lines: 0 if it makes none."""
    parsed = list(_rows(head, separator))
    rows = [row.cells for row in parsed if "".join(row.cells).strip()]
    split = [cells for cells in rows if len(cells) > 1]
    if not split or (len(split) < len(rows[_TITLE_ROWS:]) / 2):
        return 0
    names = [cells for cells in rows[:_TITLE_ROWS] if len(cells) > 1 and tables.are_names(cells)]
    width, agreeing = Counter(map(len, split)).most_common(1)[0]
    stray_quotes = sum(bool(row.remarks) for row in parsed)
    share = agreeing / len(rows) / (1 + stray_quotes)
    text = "".join(head)
    is_punctuation = text.count(f"{separator} ") > 0.7 * text.count(separator)
    is_tight = sum(bool(re.search(f"{re.escape(separator)}(?! )", line)) for line in head)
    if is_punctuation and is_tight < agreeing:  # as in prose; only a row of names can overrule that
        terse = [cells for cells in names if all(len(cell.split()) <= 2 for cell in cells)]
        return share / 4 if terse and (rows[0] is terse[0] or len(terse[0]) == width > 2) else 0
    return share * (1 + any(len(cells) == width for cells in names))


def _separator(head: list[str], how: ReadOptions) -> str:
    if how.format == "tsv":
        return "\t"
    best = max(_SEPARATORS, key=lambda separator: _fit(head, separator))
    return best if _fit(head, best) else _NONE


def _lines(text: IO[str]) -> Iterator[str]:
    while line := text.readline(MAX_CHARACTERS):
        if len(line) == MAX_CHARACTERS and not line.endswith(("\n", "\r")):
            while line and not line.endswith(("\n", "\r")):
                line = text.readline(MAX_CHARACTERS)
            line = f"{_OVER_THE_LIMIT}\n"
        yield line


def _records(name: str, stream: IO[bytes], how: ReadOptions) -> Iterator[Record]:
    text, remarks = decoding.characters(stream, how.encoding)
    lines = _lines(text)
    csv.field_size_limit(MAX_CHARACTERS)
    head = [line.lstrip("\ufeff") for line in islice(lines, _HEAD_LINES)]
    if head and (stated := re.fullmatch(r'"?sep=([^"\r\n])"?\s*', head[0])):
        separator = stated[1]
        del head[0]
    else:
        separator = _separator(head, how)
        if how.format != "tsv":
            split = f"split at {_SEPARATORS[separator]}" if separator != _NONE else "one column"
            remarks.append(split)
    rows = _rows(chain(head, lines), separator)
    noted = (row._replace(remarks=[*remarks, *row.remarks]) for row in rows)
    return tables.records(name, noted, how, separator)


def read(name: str, stream: IO[bytes], how: ReadOptions) -> Iterator[Part]:
    yield Records(name, _records(name, stream, how))
