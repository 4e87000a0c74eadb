"""From a table's rows to records: finding the row of names, under any titles."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain, count, islice, zip_longest
from statistics import median_high
from typing import Any, NamedTuple

from wepa_serve.reading import decoding
from wepa_serve.reading.document import ReadOptions, Record, Skipped, is_prose
from wepa_serve.reading.fields import DEFAULT_FIELD

BLANK = "\x1a\0\ufeff \t\r\n"
_HEAD_ROWS = 40
_TITLE_ROWS = 12
_NAME_CHARACTERS = 40
_TITLE_CHARACTERS = 120  # about 25 tokens; anything longer is tested, wherever it stands
_NUMBER = re.compile(r"[-+$\u20ac\u00a3(]?\d[\d\s.,:/TZ%+)-]*")


class Row(NamedTuple):
    number: int  # as a spreadsheet counts
    cells: Sequence[Any]
    remarks: Sequence[str] = ()
    problem: str | None = None  # why it has no cells


def _text(cell: Any) -> str:
    return "" if cell is None else str(cell).strip(BLANK)


def _filled(cells: Sequence[Any]) -> list[str]:
    return [text for text in map(_text, cells) if text]


def _is_name(text: str) -> bool:
    if text.endswith(("?", ":")):  # a form's question
        return len(text) <= _TITLE_CHARACTERS
    is_sentence = text.endswith((".", "!")) and text.count(" ") > 1
    return len(text) <= _NAME_CHARACTERS and not is_sentence and not _NUMBER.fullmatch(text)


def are_names(cells: Sequence[Any]) -> bool:
    return all(map(_is_name, _filled(cells)))


def _header_index(head: list[Row], how: ReadOptions) -> int | None:
    """Which of the first rows names the columns."""
    if head[0].problem and not any(row.cells for row in head):
        return None
    if how.header is not None:
        return next((n for n, row in enumerate(head) if row.number == how.header), None)
    usual = median_high(len(_filled(row.cells)) for row in head[len(head) // 2 :])
    known = {name.casefold() for name in (how.field or DEFAULT_FIELD, *how.carried_fields)}
    for index, row in enumerate(head[:_TITLE_ROWS]):
        texts = _filled(row.cells)
        is_short = all(len(text) <= _TITLE_CHARACTERS for text in texts)
        if is_short and known & {text.casefold() for text in texts}:
            return index
        if len(texts) >= max(2, usual) and not are_names(row.cells):
            break
    for index, row in enumerate(head[:_TITLE_ROWS]):
        filled = len(_filled(row.cells))
        if are_names(row.cells) and filled >= min(usual, max(2, usual - 1)):
            return index + _is_completed_by(row, head[index + 1 : index + 2])
        if filled >= max(usual, 1) and not _text(row.cells[0]).startswith("#"):
            break
    return None


def _is_completed_by(upper: Row, below: list[Row]) -> bool:
    """Whether a row only groups the columns, which the next row names."""
    if not below or not are_names(below[0].cells):
        return False
    names = _filled(upper.cells)
    pairs = list(zip_longest(map(_text, upper.cells), map(_text, below[0].cells)))
    return len(set(names)) < len(names) or any(low and not high for high, low in pairs[1:])


def _names(header: Row, above: Row | None) -> list[str]:
    """A name for each column. A cell that is merged with the one above has its name there."""
    is_stacked = above is not None and len(_filled(above.cells)) > 1 and are_names(above.cells)
    upper = above.cells if above and is_stacked else ()
    names: dict[str, None] = {}
    for column, (cell, over) in enumerate(zip_longest(header.cells, upper), 1):
        name = decoding.repair(_text(cell) or _text(over))[0]
        names[name if name and name not in names else f"column{column}"] = None
    return list(names)


def _record(name: str, row: Row, names: list[str], separator: str | None) -> Record:
    repaired = [decoding.repair(c) if isinstance(c, str) else (c, []) for c in row.cells]
    cells = ["" if cell is None else cell for cell, _ in repaired]
    remarks = list(dict.fromkeys(chain(row.remarks, *(some for _, some in repaired))))
    more_names = (f"column{number}" for number in count(len(names) + 1))
    unused = (each for each in more_names if each not in names)
    value = dict(zip(chain(names, unused), cells, strict=False))
    whole = None
    if separator and names and _filled(cells[len(names) :]):
        whole = separator.join(cells)  # the separator stood in a text, with no quotes round it
        remarks.append("it has more cells than there are names, so the whole row was tested")
    return Record(f"{name}:{row.number}", value, (), remarks, whole=whole)


def _is_title(row: Row) -> bool:
    return all(len(text) <= _TITLE_CHARACTERS for text in _filled(row.cells))


def records(
    name: str, rows: Iterator[Row], how: ReadOptions, separator: str | None = None
) -> Iterator[Record]:
    """A record for each row that is not empty. Each says how the table was understood."""
    rows = (row for row in rows if row.problem or _filled(row.cells))
    head = list(islice(rows, max(_HEAD_ROWS, how.header or 0)))
    if not head:
        return
    index = _header_index(head, how)
    names: list[str] = []
    above: list[Row] = []
    guess = "no row of column names (see --header)"
    if index is not None:
        names = _names(head[index], head[index - 1] if index else None)
        guess = f"column names from row {head[index].number}"
        above = head[: index + 1]

    titles = [row for row in above if _is_title(row)]
    wordy = [str(row.number) for row in titles if any(map(is_prose, _filled(row.cells)))]
    skipped = [Skipped(f"the titles in row {', '.join(wordy)}", "give --header 0")] if wordy else []
    yield from (Record.unreadable(f"{name}:{r.number}", r.problem) for r in above if r.problem)
    for row in (row for row in above if not _is_title(row)):
        text = decoding.repair((separator or " ").join(_filled(row.cells)))[0]
        yield Record(f"{name}:{row.number}", {}, skipped, ["it stands above the table"], whole=text)
    has_rows = False
    for row in chain(head[len(above) :], rows):
        has_rows = True
        if row.problem:
            yield Record.unreadable(f"{name}:{row.number}", row.problem)
            continue
        record = _record(name, row, names, separator)
        remarks = [guess] * (how.header is None) + list(record.remarks)
        yield Record(record.source, record.value, skipped, remarks, whole=record.whole)
    if skipped and not has_rows:
        yield Record.unreadable(name, str(skipped[0]))
