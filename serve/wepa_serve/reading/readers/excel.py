"""Excel: every sheet, hidden ones too, and then comments and text boxes."""

import warnings
import zipfile
from collections.abc import Iterator
from itertools import count
from typing import IO

from wepa_serve.reading import office, tables
from wepa_serve.reading.document import Part, ReadOptions, library

_ASIDES = {
    "comments": r"xl/(comments/?\w*|threadedComments/\w+)\.xml",
    "drawings": r"xl/(drawings/drawing|diagrams/data)\d*\.xml",
}


def read(name: str, stream: IO[bytes], how: ReadOptions) -> Iterator[Part]:
    openpyxl = library("openpyxl", "openpyxl")
    warnings.filterwarnings("ignore", module="openpyxl")
    with zipfile.ZipFile(stream) as archive:
        skipped = office.unread(archive)
        asides = {label: list(office.paragraphs(archive, each)) for label, each in _ASIDES.items()}
    sheets = openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets
    for sheet in sheets:
        sheet.reset_dimensions()  # some programs state a size that hides rows
        cells = (
            [openpyxl.utils.escape.unescape(c) if isinstance(c, str) else c for c in row]
            for row in sheet.iter_rows(values_only=True)
        )
        title = sheet.title if len(sheets) > 1 else None
        yield office.sheet(name, title, map(tables.Row, count(1), cells), how, skipped)
    for label, parts in asides.items():
        yield from office.aside(f"{name}#{label}", parts)
