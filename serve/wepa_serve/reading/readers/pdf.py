"""PDF: its pages in reading order, then form fields, comments and attached files."""

import contextlib
import io
import logging
from collections.abc import Iterator
from itertools import repeat
from typing import IO, Any

from wepa_serve.reading import office, pdf_glyphs, pdf_layout, unpacking
from wepa_serve.reading.document import (
    Document,
    InnerFile,
    Part,
    ReadOptions,
    Skipped,
    Unreadable,
    is_prose,
    library,
    pictures,
    salvaging,
)
from wepa_serve.reading.legibility import looks_like_words

_BY_PROGRAMS = ("/Producer", "/Creator", "/PTEX.Fullbanner")
_MOST_ODD = 0.2  # of a page's characters that may be turned, or written from right to left


def _drawn(item: Any) -> Iterator[Any]:
    if type(item).__name__ in ("LTPage", "LTFigure"):
        for child in item:
            yield from _drawn(child)
    else:
        yield item


def _pages(content: bytes) -> Iterator[list[Any] | None]:
    """What each page draws, in the file's order; None for a page on which pdfminer fails."""
    modules = ("pdfpage", "pdfinterp", "converter")
    pages, interpreting, converter = (library(f"pdfminer.{m}", "pdfminer.six") for m in modules)
    resources = interpreting.PDFResourceManager()
    with contextlib.suppress(Exception):
        for page in pages.PDFPage.get_pages(io.BytesIO(content)):
            drawn = None
            with contextlib.suppress(Exception):
                device = converter.PDFPageAggregator(resources)
                interpreting.PDFPageInterpreter(resources, device).process_page(page)
                drawn = list(_drawn(device.get_result()))
            yield drawn
    yield from repeat(None)


def _annotations(reader: Any) -> Iterator[str]:
    for page in reader.pages:
        for annotation in page.annotations or ():
            contents = annotation.get_object().get("/Contents")
            yield str(contents.get_object()) if contents else ""


def _rows(drawn: list[Any]) -> tuple[list[pdf_layout.Row] | None, str]:
    """A page's rows, and the characters that do not run as most do. No rows if those are many."""
    characters = list(filter(pdf_glyphs.is_character, drawn))
    turn = pdf_glyphs.main_direction(characters)
    odd = {id(each): each for each in characters if pdf_glyphs.direction(each) != turn}
    if len(odd) > _MOST_ODD * len(characters):
        return None, ""
    level = (item for item in drawn if id(item) not in odd)
    aside = "".join(each.get_text() for each in odd.values())
    return pdf_layout.rows_of(pdf_glyphs.glyphs(level, turn)), aside


def _body(reader: Any, content: bytes, skipped: list[Skipped]) -> list[str]:
    pages = []
    unordered = []
    blank = 0
    images = 0
    for number, (page, drawn) in enumerate(zip(reader.pages, _pages(content), strict=False), 1):
        rows, aside = (None, "") if drawn is None else _rows(drawn)
        images += sum(type(item).__name__ == "LTImage" for item in drawn or ())
        if rows is not None:
            pages.append(rows)
            unordered.append(aside)
            blank += not rows
            continue
        # pypdf is better at text that does not run from left to right, and fails on other pages.
        with salvaging(f"page {number}", skipped):
            unordered.append(page.extract_text())
            blank += not unordered[-1].strip()
    flowing, margins = pdf_layout.text_of(pages)
    skipped += pictures(images)
    if blank:
        skipped.append(Skipped(f"pages without text, perhaps scanned: {blank}", "run OCR first"))
    if "\ufffd" in flowing:
        skipped.append(Skipped("characters that its fonts do not name", "run OCR first"))
    by_page = (pdf_layout.plain_text(rows) for rows in pages)
    if not all(map(looks_like_words, [*by_page, *unordered])):
        skipped.append(Skipped("text that does not come out as words", "run OCR first"))
    return [flowing, *unordered, *filter(is_prose, margins)]


def read(name: str, stream: IO[bytes], how: ReadOptions) -> Iterator[Part]:
    pypdf = library("pypdf", "pypdf[crypto]")
    for each in ("pypdf", "pdfminer"):
        logging.getLogger(each).setLevel(logging.CRITICAL)  # their complaints quote the file
    content = unpacking.whole(stream)
    reader = pypdf.PdfReader(io.BytesIO(content))
    if reader.is_encrypted and not reader.decrypt(""):
        raise Unreadable("it is locked with a password; save a copy without one")
    for page in reader.pages:  # pypdf limits what they unpack to, and pdfminer does not
        with salvaging("a page", []):
            if (drawing := page.get_contents()) is not None:
                drawing.get_data()

    skipped: list[Skipped] = []
    parts = _body(reader, content, skipped)
    comments: list[str] = []
    properties: list[str] = []
    attached: list[InnerFile] = []
    with salvaging("its form", skipped):
        entries = (each.get("/V") for each in (reader.get_fields() or {}).values())
        parts += [each for each in entries if isinstance(each, str) and not each.startswith("/")]
    with salvaging("its list of comments", skipped):
        comments += _annotations(reader)
    with salvaging("its list of properties", skipped):
        by_people = (
            each for key, each in (reader.metadata or {}).items() if key not in _BY_PROGRAMS
        )
        values = (str(each.get_object()) for each in by_people)
        properties += (each for each in values if is_prose(each))
    with salvaging("an attached file", skipped):
        for file_name, versions in reader.attachments.items():
            attached += (InnerFile(f"{name}/{file_name}", io.BytesIO(each)) for each in versions)

    document = office.body(name, parts, skipped)
    if document.content == "":
        document = Document.unreadable(name, "it has no text, so it may be a scan; run OCR on it")
    yield document
    yield from office.aside(f"{name}#comments", comments)
    yield from office.aside(f"{name}#properties", properties)
    yield from attached
