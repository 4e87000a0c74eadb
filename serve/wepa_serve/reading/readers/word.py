"""Word, as the Markdown that a chat interface would have rendered it from."""

import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from itertools import groupby
from typing import IO
from xml.etree.ElementTree import Element

from wepa_serve.reading import office
from wepa_serve.reading.document import Part, ReadOptions, Skipped, Unreadable

# A text box is stored twice, and a moved text at both its places.
_NOT_SHOWN = ("Fallback", "moveFrom", "del")
_CHARACTERS = {"tab": "\t", "br": "\n", "cr": "\n", "noBreakHyphen": "-"}
_BESIDE_THE_BODY = r"word/(footnotes|endnotes|header\d*|footer\d*)\.xml"
_DRAWINGS = r"word/(diagrams/data|charts/chart)\d*\.xml"


def _value(element: Element | None, path: str) -> str | None:
    found = None if element is None else element.find(path)
    return None if found is None else found.get("val", "true")


def _shown(element: Element, tag: str, stop: str = "") -> Iterator[Element]:
    """The elements of a kind that Word shows within this one, but not within any `stop`."""
    for child in element:
        if child.tag == tag:
            yield child
        if child.tag not in (*_NOT_SHOWN, stop):
            yield from _shown(child, tag, stop)


def _is_bold(run: Element) -> bool:
    is_strong = _value(run, "rPr/rStyle") == "Strong"
    return is_strong or _value(run, "rPr/b") not in (None, "0", "false")


def _text(paragraph: Element) -> str:
    pieces = []
    for is_bold, runs in groupby(_shown(paragraph, "r", stop="p"), _is_bold):
        children = (child for run in runs for child in run)
        words = "".join(
            c.text or "" if c.tag == "t" else _CHARACTERS.get(c.tag, "") for c in children
        )
        pieces.append(office.bold(words) if is_bold else words)
    return "".join(pieces)


class _Markers:
    """The numbers, bullets and heading levels that Word keeps apart from the text."""

    def __init__(self, archive: zipfile.ZipFile, skipped: list[Skipped]) -> None:
        def of(member: str, tag: str, key: str) -> dict[str | None, Element]:
            roots = office.roots(archive, member, skipped)
            return {each.get(key): each for root in roots for each in root.iter(tag)}

        self._styles = of("word/styles.xml", "style", "styleId")
        self._lists = of("word/numbering.xml", "num", "numId")
        self._looks = of("word/numbering.xml", "abstractNum", "abstractNumId")
        self._counts: dict[str, dict[int, int]] = defaultdict(dict)  # by list and level

    def before(self, paragraph: Element) -> str:
        style = self._styles.get(_value(paragraph, "pPr/pStyle"))
        if heading := re.fullmatch(r"heading ([1-6])", _value(style, "name") or "", re.IGNORECASE):
            return "#" * int(heading[1]) + " "
        list_id = _value(paragraph, "pPr/numPr/numId") or _value(style, "pPr/numPr/numId")
        if list_id in (None, "0"):
            return ""
        stated = _value(paragraph, "pPr/numPr/ilvl") or "0"
        level = min(int(stated), 8) if stated.isdecimal() else 0
        look = self._looks.get(_value(self._lists.get(list_id), "abstractNumId"))
        is_numbered = _value(look, f"lvl[@ilvl='{level}']/numFmt") == "decimal"
        counts = self._counts[str(list_id)]
        counts[level] = counts.get(level, 0) + 1
        counts.update(dict.fromkeys(range(level + 1, 9), 0))
        return "   " * level + (f"{counts[level]}. " if is_numbered else "- ")


def _markdown(root: Element, markers: _Markers) -> str:
    texts = ((each, _text(each)) for each in _shown(root, "p"))
    return office.as_markdown([(text and markers.before(each), text) for each, text in texts])


def _deleted(root: Element) -> list[str]:
    """What tracked changes took out of each paragraph."""
    return ["".join(each.text or "" for each in p.iter("delText")) for p in root.iter("p")]


def read(name: str, stream: IO[bytes], how: ReadOptions) -> Iterator[Part]:
    with zipfile.ZipFile(stream) as archive:
        skipped = office.unread(archive)
        markers = _Markers(archive, skipped)
        roots = list(office.roots(archive, r"word/document\d*\.xml", skipped))
        if not roots and not skipped:
            raise Unreadable("it is damaged or cut short")
        roots += office.roots(archive, _BESIDE_THE_BODY, skipped)
        parts = [_markdown(root, markers) for root in roots]
        parts += office.paragraphs(archive, _DRAWINGS, skipped)
        comments = list(office.paragraphs(archive, r"word/comments\.xml", skipped))
        properties = office.properties(archive, skipped)
    yield office.body(name, dict.fromkeys(parts), skipped)
    yield from office.aside(f"{name}#comments", comments)
    yield from office.aside(f"{name}#deleted", [text for root in roots for text in _deleted(root)])
    yield from office.aside(f"{name}#properties", properties)
