"""Excel: every sheet, hidden ones too, and then comments and text boxes."""

import contextlib
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from functools import partial
from typing import IO, Any

from wepa_serve.reading import office, tables
from wepa_serve.reading.document import Part, ReadOptions, library

_FORMULA = re.compile(rb"</(?:\w{1,4}:)?f>")
_ASIDES = {
    "comments": r"xl/(comments/?\w*|threadedComments/\w+)\.xml",
    "drawings": r"xl/(drawings/drawing|diagrams/data)\d*\.xml",
}


def _has_formulas(archive: zipfile.ZipFile) -> bool:
    """A damaged sheet may have some too. It is reported when its rows are read."""
    with contextlib.suppress(zipfile.BadZipFile, zlib.error):
        for member in office.members(archive, r"xl/worksheets/[^/]+\.xml"):
            with archive.open(member) as file:
                tail = b""
                while chunk := file.read(2**20):
                    if _FORMULA.search(tail + chunk):
                        return True
                    tail = chunk[-8:]
        return False
    return True


def _rows(sheet: Any, with_formulas: Any | None) -> Iterator[tables.Row]:
    """`with_formulas` is the same sheet with each formula in place of its value."""
    unescape = library("openpyxl.utils.escape", "openpyxl").unescape
    for each in filter(None, (sheet, with_formulas)):
        each.reset_dimensions()  # some programs state a size that hides rows
    rows = sheet.iter_rows(values_only=True)
    if with_formulas:
        both = zip(rows, with_formulas.iter_rows(values_only=True), strict=True)
        rows = (map(office.cell_value, *pair) for pair in both)
    for number, row in enumerate(rows, 1):
        yield tables.Row(
            number, [unescape(each) if isinstance(each, str) else each for each in row]
        )


def read(name: str, stream: IO[bytes], how: ReadOptions) -> Iterator[Part]:
    load = partial(library("openpyxl", "openpyxl").load_workbook, stream, read_only=True)
    warnings.filterwarnings("ignore", module="openpyxl")
    with zipfile.ZipFile(stream) as archive:
        skipped = office.unread(archive)
        asides = {
            label: list(office.paragraphs(archive, each, skipped))
            for label, each in _ASIDES.items()
        }
        asides["properties"] = office.properties(archive, skipped)
        has_formulas = _has_formulas(archive)
    sheets = load(data_only=True).worksheets
    twins = load().worksheets if has_formulas else [None] * len(sheets)
    for sheet, twin in zip(sheets, twins, strict=True):
        title = sheet.title if len(sheets) > 1 else None
        yield office.sheet(name, title, _rows(sheet, twin), how, skipped)
    for label, parts in asides.items():
        yield from office.aside(f"{name}#{label}", parts)
