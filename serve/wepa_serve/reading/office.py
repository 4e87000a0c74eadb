"""What the zipped XML files of office programs have in common."""

import re
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from wepa_serve.reading import tables, unpacking
from wepa_serve.reading.document import (
    Document,
    ReadOptions,
    Records,
    Skipped,
    Unreadable,
    is_prose,
    pictures,
    salvaging,
)

_PICTURE = re.compile(r"(/media|^Pictures)/[^/]+$")
_PROPERTIES = r"docProps/(core|custom)\.xml|meta\.xml|.*\.opf"
_FAILED = re.compile(r"#[A-Z/0]+[?!]?|Err:\d+")
_SENTENCE = re.compile(r"(?:[^\W\d]{1,30},? ){4}|[\u0e00-\u9fff]{15}")
_FOREIGN = re.compile(r"/embeddings/.|^word/[^/]+\.(html?|mht|rtf|txt|docx|dat)$")


def parsed(archive: zipfile.ZipFile, member: str) -> Element:
    """A member's XML, with no namespaces in its names."""
    with archive.open(member) as file:
        content = unpacking.whole(file)
    if b"<!ENTITY" in content:
        raise Unreadable("it defines XML entities, as no office program does; save it again")
    root = ElementTree.fromstring(content)
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
        element.attrib = {name.rpartition("}")[2]: each for name, each in element.items()}
    return root


def members(archive: zipfile.ZipFile, pattern: str) -> list[str]:
    """The names that match, with 2 before 10."""
    names = [name for name in archive.namelist() if re.fullmatch(pattern, name)]
    return sorted(names, key=lambda name: (len(name), name))


def roots(archive: zipfile.ZipFile, pattern: str, skipped: list[Skipped]) -> Iterator[Element]:
    """The XML of each member that matches. One that is damaged is added to `skipped`."""
    for member in members(archive, pattern):
        root = None
        with salvaging(member, skipped):
            root = parsed(archive, member)
        if root is not None:
            yield root


def plain_text(element: Element) -> str:
    pieces = (
        "\n" if each.tag == "br" else each.text or ""
        for each in element.iter()
        if each.tag in ("t", "br") or (each.tag == "text" and not len(each))
    )
    return "".join(pieces)


def paragraphs(archive: zipfile.ZipFile, pattern: str, skipped: list[Skipped]) -> Iterator[str]:
    """The text of drawings, charts or comments, in the members that match."""
    for root in roots(archive, pattern, skipped):
        for element in root.iter():
            is_comment = element.tag in ("comment", "threadedComment", "cm")
            if element.tag == "p" or (is_comment and element.find(".//p") is None):
                yield plain_text(element)


def properties(archive: zipfile.ZipFile, skipped: list[Skipped]) -> list[str]:
    """The prose among a document's title, description and other properties."""
    found = roots(archive, _PROPERTIES, skipped)
    return [text for root in found for text in root.itertext() if is_prose(text)]


def body(name: str, parts: Iterable[str], skipped: list[Skipped]) -> Document:
    """A document's main text. If damage left nothing of it, it is unreadable and not just empty."""
    document = Document.extracted(name, parts, skipped)
    if not document.content and any(each.is_damage for each in skipped):
        return Document.unreadable(name, "it is damaged or cut short")
    return document


def unread(archive: zipfile.ZipFile) -> list[Skipped]:
    names = archive.namelist()
    skipped = pictures(sum(bool(_PICTURE.search(name)) for name in names))
    if count := sum(bool(_FOREIGN.search(name)) for name in names):
        skipped.append(Skipped(f"{count} embedded file{'s' * (count > 1)}", "save each by itself"))
    return skipped


def aside(source: str, parts: list[str]) -> Iterator[Document]:
    """Text that is not the document's own, such as comments, as a result of its own."""
    if is_prose(" ".join(parts)):
        yield Document.extracted(source, parts, skipped=())


def as_markdown(blocks: list[tuple[str, str]]) -> str:
    """Join paragraphs, each after its list marker or "", as a chat interface had them."""
    pieces = []
    in_list = False
    for marker, text in blocks:
        is_item = bool(marker) and not marker.startswith("#")
        if text.strip():
            is_tight = in_list and is_item and not text.startswith("**")
            pieces += ["\n" if is_tight else "\n\n", marker, text]
        in_list = is_item and bool(text.strip())
    return "".join(pieces[1:])


def bold(words: str) -> str:
    return words.replace(words.strip(), f"**{words.strip()}**") if words.strip() else words


def cell_value(value: Any, formula: Any) -> Any:
    """A cell's value. A text that begins with "=" is stored as a formula, which then has none."""
    has_failed = value in (None, "", 0, "0") or (
        isinstance(value, str) and _FAILED.fullmatch(value)
    )
    return (
        formula if has_failed and isinstance(formula, str) and _SENTENCE.search(formula) else value
    )


def sheet(
    name: str,
    title: str | None,
    rows: Iterator[tables.Row],
    how: ReadOptions,
    skipped: list[Skipped],
) -> Records:
    """A sheet of a workbook. It needs a `title` only if it is one of several."""
    source = name if title is None else f"{name}:{title}"
    records = tables.records(source, rows, how)
    noted = (replace(each, skipped=[*each.skipped, *skipped]) for each in records)
    return Records(source, noted, may_lack_text=title is not None)
