"""Markdown tables that were rendered and copied, which leaves a tab between cells."""

import re
from collections.abc import Iterator
from itertools import groupby

from wepa_vllm.detection.text.originals.spelling import Change, Edit, TokenCount, outside_code

_LINE = re.compile(r"^.+$", re.MULTILINE)
_LIST_MARKER = re.compile(r"\s*(?:\d{1,3}[.)]|\W|o)?")
_WIDEST = 80  # characters to which a cell is padded
_UNDONE = "a Markdown table that was rendered"

Table = list[re.Match[str]]  # its lines


def _tables(text: str) -> Iterator[Table]:
    """Runs of lines with the same number of tabs, where those follow no list marker."""
    for tabs, alike in groupby(_LINE.finditer(text), lambda line: line[0].rstrip(" ").count("\t")):
        lines = list(alike)
        is_list = all(_LIST_MARKER.fullmatch(line[0].partition("\t")[0]) for line in lines)
        if tabs and len(lines) > 2 and not is_list:
            yield lines


def _as_markdown(lines: Table, is_padded: bool) -> Iterator[Edit]:
    rows = [line[0].split("\t") for line in lines]
    widths = [len(cell.strip()) for cell in rows[0]]
    if is_padded:
        columns = zip(*rows, strict=True)
        widths = [min(max(len(cell.strip()) for cell in column), _WIDEST) for column in columns]
    rule = "|" + "".join("-" * (width + 2) + "|" for width in widths)
    for line, cells in zip(lines, rows, strict=True):
        yield line.start(), line.start(), "| "
        start = line.start()
        for column, (cell, width) in enumerate(zip(cells, widths, strict=True), 1):
            padding = " " * (width - len(cell.strip())) * is_padded
            end = start + len(cell)
            if column < len(cells):
                yield start + len(cell.rstrip()), end + 1, f"{padding} | "
            else:
                yield (
                    start + len(cell.rstrip()),
                    end,
                    f"{padding} |" + f"\n{rule}" * (line is lines[0]),
                )
            start = end + 1


def _change(text: str, is_padded: bool, chance: float) -> Change | None:
    if "\t" not in text:
        return None
    found = [edit for lines in _tables(text) for edit in _as_markdown(lines, is_padded)]
    return Change(_UNDONE, chance, outside_code(found, text))


def padded(text: str, _: TokenCount) -> Change | None:
    """Write each as a model does that lines up its columns."""
    return _change(text, is_padded=True, chance=0.3)


def plain(text: str, _: TokenCount) -> Change | None:
    """Write each with one space on either side of a cell."""
    return _change(text, is_padded=False, chance=0.9)
