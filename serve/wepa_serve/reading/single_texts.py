"""Files that hold one text: plain text, HTML, e-mail, Word and PDF."""

import codecs
import contextlib
import email
import email.policy
import io
import logging
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import groupby
from typing import IO, Any

from wepa_serve.reading import decoding, streams
from wepa_serve.reading.document import (
    MAX_CHARACTERS,
    TOO_LONG,
    Document,
    Reading,
    Unreadable,
    library,
)

_EXTRACTED = "characters are counted in the text taken from the file"


def plain(name: str, stream: IO[bytes], how: Reading) -> Document:
    content, note = decoding.repair(
        decoding.characters(stream, how.encoding).read(MAX_CHARACTERS + 1)
    )
    if len(content) > MAX_CHARACTERS:
        raise Unreadable(TOO_LONG)
    if "\0" in content.rstrip("\0"):
        raise Unreadable("it is not plain text; save it as text first")
    return Document(name, content, note=note)


def html(name: str, stream: IO[bytes], how: Reading) -> Document:
    head, stream = streams.look_ahead(stream, 4096)
    declared = re.search(rb"<meta[^<>]*charset=[\"']?([\w-]+)", head, re.IGNORECASE)
    # Editors save a page in UTF-8 and leave its old declaration, so valid UTF-8 is taken as such.
    raw = stream.read(4 * MAX_CHARACTERS + 1)
    if declared and not how.encoding and "\ufffd" in raw.decode(errors="replace"):
        with contextlib.suppress(LookupError):
            encoding = codecs.lookup(declared[1].decode()).name
            if not encoding.startswith(("utf", "iso8859-1", "ascii")):
                how = replace(how, encoding=encoding)
    return replace(plain(name, io.BytesIO(raw), how), is_html=True)


def _extracted(name: str, parts: Iterable[str], notes: Iterable[str] = ()) -> Document:
    kept = []
    size = 0
    for part in parts:
        kept.append(part)
        if (size := size + len(part)) > MAX_CHARACTERS:
            raise Unreadable(TOO_LONG)
    return Document(name, "".join(kept).strip(), note="; ".join([*notes, _EXTRACTED]))


def mail(name: str, stream: IO[bytes], how: Reading) -> Document:
    """Read a message's body, and those of the messages that it forwards."""
    raw = streams.whole(stream)
    if (encoding := decoding.sniff(raw)) != "utf-8-sig" or raw.startswith(codecs.BOM_UTF8):
        raw = raw.decode(encoding, "replace").encode()
    if b"\n" not in raw:
        raw = raw.replace(b"\r", b"\n")
    message = email.message_from_bytes(raw.lstrip(), policy=email.policy.default)
    forwarded = [part for part in message.walk() if part.get_content_type() == "message/rfc822"]
    found = (
        each.get_body(("plain", "html"))
        for each in [message, *(p.get_content() for p in forwarded)]
    )
    bodies = [body for body in found if body is not None]
    texts = []
    for body in bodies:
        charset = how.encoding or body.get_content_charset()
        payload = body.get_payload(decode=True)
        assert isinstance(payload, bytes)
        try:
            texts.append(payload.decode(charset or "utf-8"))
        except (LookupError, UnicodeError):
            texts.append(decoding.repair(payload.decode(errors="surrogateescape"))[0])
    if not texts:
        raise Unreadable("the message has no text; save its attachments and test those")
    attached = sum(bool(part.get_filename()) and part not in forwarded for part in message.walk())
    notes = [f"attachments ({attached}) were not tested"] if attached else []
    document = _extracted(name, (text + "\n\n" for text in texts), notes)
    return replace(document, is_html=any(body.get_content_subtype() == "html" for body in bodies))


def _list_marker(paragraph: Any, numbers: Counter[str]) -> str:
    """A paragraph's number or bullet, which Word keeps apart from its text."""
    element = paragraph._p
    style = paragraph.style
    ids = element.xpath("w:pPr/w:numPr/w:numId/@w:val") or (
        style.element.xpath("w:pPr/w:numPr/w:numId/@w:val") if style is not None else []
    )
    if not ids or not ids[0].isdecimal() or ids[0] == "0":
        return ""
    level = "".join(filter(str.isdecimal, element.xpath("w:pPr/w:numPr/w:ilvl/@w:val"))) or "0"
    kind = paragraph.part.numbering_part.element.xpath(
        f"w:abstractNum[@w:abstractNumId=../w:num[@w:numId={ids[0]}]/w:abstractNumId/@w:val]"
        f"/w:lvl[@w:ilvl={level}]/w:numFmt/@w:val"
    )
    numbers[f"{ids[0]} {level}"] += 1
    marker = f"{numbers[f'{ids[0]} {level}']}. " if kind == ["decimal"] else "- "
    return "   " * min(int(level), 8) + marker


def _word_paragraphs(document: Any, docx: Any) -> Iterator[str]:
    """The paragraphs, as the Markdown that a chat interface would have rendered them from."""
    numbers = Counter[str]()
    in_list = False
    # Paths reach what the library's own lists leave out: tables, text boxes and tracked insertions.
    for element in document.element.body.xpath(".//w:p[not(ancestor::*[local-name()='Fallback'])]"):
        paragraph = docx.text.paragraph.Paragraph(element, document)
        runs = (
            docx.text.run.Run(run, paragraph) for run in element.xpath("w:r | */w:r | w:sdt/*/w:r")
        )
        text = ""
        for bold, alike in groupby(runs, lambda run: bool(run.bold)):
            words = "".join(run.text for run in alike)
            text += (
                words.replace(words.strip(), f"**{words.strip()}**")
                if bold and words.strip()
                else words
            )
        if not text.strip():
            in_list = False
            continue
        marker = _list_marker(paragraph, numbers)
        heading = re.fullmatch(r"Heading ([1-6])", getattr(paragraph.style, "name", None) or "")
        tight = in_list and marker and not text.startswith("**")
        yield (
            "\n" * (1 if tight else 2) + ("#" * int(heading[1]) + " " if heading else marker) + text
        )
        in_list = bool(marker)


def word(name: str, stream: IO[bytes], _: Reading) -> Document:
    docx = library("docx", "python-docx")
    return _extracted(name, _word_paragraphs(docx.Document(stream), docx))


def pdf(name: str, stream: IO[bytes], _: Reading) -> Document:
    pypdf = library("pypdf", "pypdf[crypto]")
    logging.getLogger("pypdf").setLevel(logging.CRITICAL)  # its complaints quote the file
    reader = pypdf.PdfReader(streams.seekable(stream))
    if reader.is_encrypted and not reader.decrypt(""):
        raise Unreadable("it is locked with a password; save a copy without one")
    blank = 0

    def pages() -> Iterator[str]:
        nonlocal blank
        for page in reader.pages:
            text = page.extract_text().strip()
            blank += not text
            yield text + "\n" if text else ""

    document = _extracted(name, pages())
    if not document.content:
        raise Unreadable("it has no text, so it may be a scan; run OCR on it first")
    scanned = f"pages without text ({blank}), perhaps scanned, were not tested; " if blank else ""
    return replace(document, note=f"{scanned}{document.note}")
