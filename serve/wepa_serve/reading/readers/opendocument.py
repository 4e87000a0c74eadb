"""OpenDocument: texts, presentations and spreadsheets."""

import zipfile
from collections.abc import Iterator
from typing import IO
from xml.etree.ElementTree import Element

from wepa_serve.reading import office, tables
from wepa_serve.reading.document import Document, Part, ReadOptions, Unreadable

_ASIDES = {"annotation": "comments", "tracked-changes": "deleted"}
_SET_APART = (*_ASIDES, "note", "p", "h", "list")  # from the text of the paragraph round them
_CHARACTERS = {"tab": "\t", "line-break": "\n"}
_MOST_REPEATS = 1000  # a sheet ends in a million empty rows, stored as one


def _repeats(element: Element, name: str) -> int:
    return min(int(element.get(name, 1)), _MOST_REPEATS)


class _Reader:
    def __init__(self, roots: list[Element]) -> None:
        self._numbered = {
            style.get("name")
            for root in roots
            for style in root.iter("list-style")
            if style.find("list-level-style-number[@level='1']") is not None
        }
        self._bold = {
            style.get("name")
            for root in roots
            for style in root.iter("style")
            if style.find("text-properties[@font-weight='bold']") is not None
        }

    def _text(self, element: Element) -> str:
        pieces = [element.text or ""]
        for child in element:
            if child.tag == "s":
                pieces.append(" " * _repeats(child, "c"))
            elif child.tag not in _SET_APART:
                words = _CHARACTERS.get(child.tag) or self._text(child)
                is_bold = child.tag == "span" and child.get("style-name", "") in self._bold
                pieces.append(office.bold(words) if is_bold else words)
            pieces.append(child.tail or "")
        return "".join(pieces)

    def _items(self, element: Element, depth: int) -> Iterator[tuple[str, str]]:
        is_numbered = element.get("style-name", "") in self._numbered
        for number, item in enumerate(element, 1):
            marker = "   " * depth + (f"{number}. " if is_numbered else "- ")
            for place, (own, text) in enumerate(self._blocks(item, depth + 1)):
                yield own or ("" if place else marker), text

    def _blocks(self, element: Element, depth: int = 0) -> Iterator[tuple[str, str]]:
        for child in element:
            if child.tag in ("p", "h"):
                level = min(_repeats(child, "outline-level"), 6) if child.tag == "h" else 0
                yield "#" * level + " " * bool(level), self._text(child)
            if child.tag == "list":
                yield from self._items(child, depth)
            elif child.tag not in _ASIDES:
                yield from self._blocks(child, depth)

    def markdown(self, element: Element) -> str:
        return office.as_markdown(list(self._blocks(element)))

    def rows(self, sheet: Element) -> Iterator[tables.Row]:
        number = 1
        for row in sheet.iter("table-row"):
            cells: list[str] = []
            for cell in row:
                text = "\n".join(text for _, text in self._blocks(cell))
                formula = cell.get("formula", "").removeprefix("of:")
                text = office.cell_value(text, formula)
                cells += [text] * _repeats(cell, "number-columns-repeated")
            while cells and not cells[-1]:
                cells.pop()
            for repeat in range(_repeats(row, "number-rows-repeated") if cells else 0):
                yield tables.Row(number + repeat, cells)
            number += int(row.get("number-rows-repeated", 1))


def read(name: str, stream: IO[bytes], how: ReadOptions) -> Iterator[Part]:
    with zipfile.ZipFile(stream) as archive:
        if b"encryption-data" in archive.read("META-INF/manifest.xml"):
            raise Unreadable("it is locked with a password; save a copy without one")
        skipped = office.unread(archive)
        roots = [office.parsed(archive, "content.xml")]
        roots += office.roots(archive, r"styles\.xml|[^/]+/content\.xml", skipped)
        properties = office.properties(archive, skipped)
    reader = _Reader(roots)
    if sheets := roots[0].findall("body/spreadsheet/table"):
        for sheet in sheets:
            title = sheet.get("name", "") if len(sheets) > 1 else None
            yield office.sheet(name, title, reader.rows(sheet), how, skipped)
        shapes = [reader.markdown(each) for sheet in sheets for each in sheet.iter("shapes")]
        yield from office.aside(f"{name}#drawings", shapes + list(map(reader.markdown, roots[1:])))
    else:
        yield Document.extracted(name, map(reader.markdown, roots), skipped)
    for tag, label in _ASIDES.items():
        yield from office.aside(f"{name}#{label}", list(map(reader.markdown, roots[0].iter(tag))))
    yield from office.aside(f"{name}#properties", properties)
