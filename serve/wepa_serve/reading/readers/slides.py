"""PowerPoint: all slides, and then the speaker's notes, as one text."""

import zipfile
from collections.abc import Iterator
from typing import IO
from xml.etree.ElementTree import Element

from wepa_serve.reading import office
from wepa_serve.reading.document import Part, ReadOptions, Skipped

_DRAWINGS = r"ppt/(diagrams/data|charts/chart)\d*\.xml"


def _blocks(body: Element) -> Iterator[tuple[str, str]]:
    number = 0
    for paragraph in body.iter("p"):
        number = number + 1 if paragraph.find("pPr/buAutoNum") is not None else 0
        bullet = "- " if paragraph.find("pPr/buChar") is not None else ""
        yield f"{number}. " if number else bullet, office.plain_text(paragraph)


def _texts(archive: zipfile.ZipFile, pattern: str, skipped: list[Skipped]) -> Iterator[str]:
    for root in office.roots(archive, pattern, skipped):
        for body in root.iter("txBody"):
            yield office.as_markdown(list(_blocks(body)))


def read(name: str, stream: IO[bytes], how: ReadOptions) -> Iterator[Part]:
    with zipfile.ZipFile(stream) as archive:
        skipped = office.unread(archive)
        parts = [
            *_texts(archive, r"ppt/slides/[^/]+\.xml", skipped),
            *_texts(archive, r"ppt/notesSlides/[^/]+\.xml", skipped),
            *office.paragraphs(archive, _DRAWINGS, skipped),
        ]
        comments = list(office.paragraphs(archive, r"ppt/comments/[^/]+\.xml", skipped))
        properties = office.properties(archive, skipped)
    yield office.body(name, parts, skipped)
    yield from office.aside(f"{name}#comments", comments)
    yield from office.aside(f"{name}#properties", properties)
