"""PDF: its pages in reading order, then form fields, comments and attached files."""

import io
import logging
import unicodedata
from collections.abc import Iterator
from typing import IO, Any

from wepa_serve.reading import office, pdf_layout, unpacking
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
)

_MOST_ODD = 0.2  # of a page's characters that may be turned, or written from right to left
_UNKNOWN = "(cid:"  # begins pdfminer's name for a character that a font does not explain


def _drawn(item: Any) -> Iterator[Any]:
    if type(item).__name__ in ("LTPage", "LTFigure"):
        for child in item:
            yield from _drawn(child)
    else:
        yield item


def _pages(content: bytes) -> Iterator[list[Any]]:
    """What each page draws, in the file's order."""
    modules = ("pdfpage", "pdfinterp", "converter")
    pages, interpreting, converter = (library(f"pdfminer.{m}", "pdfminer.six") for m in modules)
    resources = interpreting.PDFResourceManager()
    device = converter.PDFPageAggregator(resources)
    for page in pages.PDFPage.get_pages(io.BytesIO(content)):
        interpreting.PDFPageInterpreter(resources, device).process_page(page)
        yield list(_drawn(device.get_result()))


def _is_odd(character: Any) -> bool:
    is_right_to_left = unicodedata.bidirectional(character.get_text()[:1] or " ") in ("R", "AL")
    return is_right_to_left or abs(character.matrix[1]) > abs(character.matrix[0]) / 10


def _glyphs(drawn: list[Any]) -> Iterator[pdf_layout.Word]:
    """Characters, and the dots that a browser draws for bullets."""
    for item in drawn:
        if hasattr(item, "fontname"):
            is_bold = "bold" in str(item.fontname).lower()
            text = "\ufffd" if item.get_text().startswith(_UNKNOWN) else item.get_text()
            yield pdf_layout.Word(
                text, item.x0, item.x1, item.matrix[5], max(item.size, 1), is_bold
            )
        elif type(item).__name__ == "LTCurve" and 2 < item.width < 6 and 2 < item.height < 6:
            size = 3 * item.height
            yield pdf_layout.Word("\u2022", item.x0, item.x1, item.y0 - size / 6, size)


def _annotations(reader: Any) -> Iterator[str]:
    for page in reader.pages:
        for annotation in page.annotations or ():
            contents = annotation.get_object().get("/Contents")
            yield str(contents.get_object()) if contents else ""


def _body(reader: Any, content: bytes) -> tuple[list[str], list[Skipped]]:
    pages = []
    unordered = []  # pypdf is better at text that does not run from left to right
    blank = 0
    images = 0
    for page, drawn in zip(reader.pages, _pages(content), strict=True):
        characters = [item for item in drawn if hasattr(item, "fontname")]
        images += sum(type(item).__name__ == "LTImage" for item in drawn)
        blank += not characters
        odd = list(filter(_is_odd, characters))
        if len(odd) > _MOST_ODD * len(characters):
            unordered.append(page.extract_text())
            continue
        unordered.append("".join(each.get_text() for each in odd))
        level = [item for item in drawn if not (hasattr(item, "fontname") and _is_odd(item))]
        pages.append(pdf_layout.rows_of(_glyphs(level)))
    flowing, margins = pdf_layout.text_of(pages)
    skipped = pictures(images)
    if blank:
        skipped.append(Skipped(f"pages without text, perhaps scanned: {blank}", "run OCR first"))
    if "\ufffd" in flowing:
        skipped.append(Skipped("characters that its fonts do not name", "run OCR first"))
    return [flowing, *unordered, *filter(is_prose, margins)], skipped


def read(name: str, stream: IO[bytes], how: ReadOptions) -> Iterator[Part]:
    pypdf = library("pypdf", "pypdf[crypto]")
    for each in ("pypdf", "pdfminer"):
        logging.getLogger(each).setLevel(logging.CRITICAL)  # their complaints quote the file
    content = unpacking.whole(stream)
    reader = pypdf.PdfReader(io.BytesIO(content))
    if reader.is_encrypted and not reader.decrypt(""):
        raise Unreadable("it is locked with a password; save a copy without one")
    for page in reader.pages:  # pypdf limits what they unpack to, and pdfminer does not
        if (drawing := page.get_contents()) is not None:
            drawing.get_data()
    parts, skipped = _body(reader, content)
    entries = (each.get("/V") for each in (reader.get_fields() or {}).values())
    parts += [each for each in entries if isinstance(each, str) and not each.startswith("/")]
    document = Document.extracted(name, parts, skipped)
    if not document.content:
        document = Document.unreadable(name, "it has no text, so it may be a scan; run OCR on it")
    yield document
    yield from office.aside(f"{name}#comments", list(_annotations(reader)))
    for file_name, versions in reader.attachments.items():
        yield from (InnerFile(f"{name}/{file_name}", io.BytesIO(each)) for each in versions)
