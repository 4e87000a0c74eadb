"""What the zipped XML files of office programs have in common."""

import re
import zipfile
from collections.abc import Iterator
from dataclasses import replace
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
)

_PICTURE = re.compile(r"(/media|^Pictures)/[^/]+$")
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


def plain_text(element: Element) -> str:
    pieces = (
        "\n" if each.tag == "br" else each.text or ""
        for each in element.iter()
        if each.tag in ("t", "br") or (each.tag == "text" and not len(each))
    )
    return "".join(pieces)


def paragraphs(archive: zipfile.ZipFile, pattern: str) -> Iterator[str]:
    """The text of drawings, charts or comments, in the members that match."""
    for member in members(archive, pattern):
        for element in parsed(archive, member).iter():
            is_comment = element.tag in ("comment", "threadedComment", "cm")
            if element.tag == "p" or (is_comment and element.find(".//p") is None):
                yield plain_text(element)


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
