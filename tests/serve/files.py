"""Files of each kind, written by the libraries and programs that people use."""

import bz2
import csv
import gzip
import html
import io
import json
import lzma
import sys
import textwrap
import zipfile
from email.message import EmailMessage

import docx
import openpyxl
import pptx
import pyarrow
import pyarrow.parquet
from playwright.sync_api import sync_playwright

from tests.serve.browser import launch
from wepa_serve.reading import ReadOptions, read

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

PACKERS = {
    "": bytes,
    ".gz": gzip.compress,
    ".bz2": bz2.compress,
    ".xz": lzma.compress,
    ".zst": zstd.compress,
}


def documents(name, content, **how):
    return list(read(name, io.BytesIO(content), ReadOptions(**how)))


def zipped(members):
    with zipfile.ZipFile(out := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return out.getvalue()


def saved(save):
    save(buffer := io.BytesIO())
    return buffer.getvalue()


def page(text):
    paragraphs = "".join(f"<p>{html.escape(part)}</p>\n" for part in text.split("\n\n"))
    head = "<head><title>Essay</title><style>p { margin: 1em }</style></head>"
    return f"<!doctype html><html>{head}<body><article>{paragraphs}</article></body></html>"


def mail(text, subtype="plain", cte="base64"):
    message = EmailMessage()
    message["Subject"] = "Essay"
    message.set_content(page(text) if subtype == "html" else text, subtype, cte=cte)
    return message


def forwarded(text):
    message = mail("See below.")
    message.add_attachment(mail(text, cte="quoted-printable"))
    return message.as_bytes()


def word(text):
    document = docx.Document()
    for part in text.split("\n\n"):
        document.add_paragraph(part)
    return saved(document.save)


def printed(source, **options):
    with sync_playwright() as playwright:
        tab = launch(playwright).new_page()
        tab.set_content(source)
        return tab.pdf(**options)


def slides(text, notes=""):
    deck = pptx.Presentation()
    slide = deck.slides.add_slide(deck.slide_layouts[1])
    slide.placeholders[1].text = text
    slide.notes_slide.notes_text_frame.text = notes
    return saved(deck.save)


def opendocument(body, styles=""):
    prefixes = ("office", "text", "table", "style")
    spaces = " ".join(
        f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in prefixes
    )
    content = f"<office:document-content {spaces}>{styles}<office:body>{body}</office:body>"
    members = {"META-INF/manifest.xml": "<manifest/>"}
    return zipped(members | {"content.xml": content + "</office:document-content>"})


def odt(text):
    paragraphs = (f"<text:p>{html.escape(part)}</text:p>" for part in text.split("\n\n"))
    return opendocument(f"<office:text>{''.join(paragraphs)}</office:text>")


def ods(rows):
    def row(cells):
        texts = (
            f"<table:table-cell><text:p>{html.escape(c)}</text:p></table:table-cell>" for c in cells
        )
        return f"<table:table-row>{''.join(texts)}</table:table-row>"

    table = row(rows[0]) + "".join(row(each.values()) for each in rows)
    table += '<table:table-row table:number-rows-repeated="1048000"/>'
    return opendocument(
        f"<office:spreadsheet><table:table>{table}</table:table></office:spreadsheet>"
    )


def rtf(text):
    escaped = "".join(c if c.isascii() and c not in "\\{}" else f"\\u{ord(c)}?" for c in text)
    return (
        r"{\rtf1\ansi{\fonttbl{\f0 Arial;}}\f0 " + escaped.replace("\n\n", "\\par\n") + "}"
    ).encode()


def epub(text):
    return zipped({"META-INF/container.xml": "<container/>", "OEBPS/one.xhtml": page(text)})


def subtitles(text, head="", mark=","):
    cues = (
        f"{n}\r\n00:00:{n:02}{mark}000 --> 00:00:{n:02}{mark}900\r\n"
        f"<i>{html.escape(line)}</i>\r\n\r\n"
        for n, line in enumerate(textwrap.wrap(text, 40, break_on_hyphens=False), 1)
    )
    return (head + "".join(cues)).encode()


def notebook(text):
    halves = text[:99], text[99:]
    outputs = [{"output_type": "stream", "text": half.splitlines(True)} for half in halves]
    return json.dumps({"cells": [{"cell_type": "code", "source": [], "outputs": outputs}]}).encode()


def latex(text):
    body = "".join(f"\\{c}" if c in "%&$#_{}" else c for c in text).replace("e ", "\\emph{e} ")
    return f"\\documentclass{{article}}\n\\begin{{document}}\n{body}\n\\end{{document}}".encode()


DOCUMENTS = {
    "a.html": lambda text: page(text).encode(),
    "a.eml": lambda text: mail(text).as_bytes(),
    "html.eml": lambda text: mail(text, "html", "quoted-printable").as_bytes(),
    "forwarded.eml": forwarded,
    "mail without a suffix": lambda text: mail(text).as_bytes(),
    "a.docx": word,
    "a.pdf": lambda text: printed(page(text)),
    "a.pptx": slides,
    "a.odt": odt,
    "a.rtf": rtf,
    "rtf.doc": rtf,
    "a.epub": epub,
    "a.srt": subtitles,
    "a.vtt": lambda text: subtitles(text, "WEBVTT\r\n\r\n", "."),
    "a.ipynb": notebook,
    "a.tex": latex,
    "a.zip": lambda text: zipped({"inner.zip": zipped({"a.docx": word(text)})}),
    "a.log": lambda text: json.dumps({"level": "info", "message": text}).encode(),
    "mixed.log": lambda text: f"12:00 INFO start\n12:01 INFO {json.dumps(text)}\n".encode(),
}


def separated(rows, delimiter=",", encoding="utf-8"):
    writer = csv.DictWriter(out := io.StringIO(), list(rows[0]), delimiter=delimiter)
    writer.writeheader()
    writer.writerows(rows)
    return out.getvalue().encode(encoding)


def excel(rows):
    book = openpyxl.Workbook()
    for row in [list(rows[0]), *(list(row.values()) for row in rows)]:
        book.active.append(row)
    return saved(book.save)


def parquet(rows, **options):
    return saved(
        lambda out: pyarrow.parquet.write_table(pyarrow.Table.from_pylist(rows), out, **options)
    )


def lines(rows):
    return "".join(json.dumps(row) + "\n" for row in rows).encode()


RECORDS = {
    "a.csv": separated,
    "semicolons.csv": lambda rows: separated(rows, ";", "utf-8-sig"),
    "a.tsv": lambda rows: separated(rows, "\t", "utf-16"),
    "a.xlsx": excel,
    "a.ods": ods,
    "a.parquet": parquet,
    "a.json": lambda rows: json.dumps(rows, indent=1).encode(),
    "wrapped.json": lambda rows: json.dumps({"count": len(rows), "data": rows}).encode(),
    "lines.json": lines,
    "a.jsonl": lines,
}
