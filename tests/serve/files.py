"""Files of each kind, written by the libraries and programs that people use."""

import csv
import html
import io
import json
from email.message import EmailMessage

import docx
import openpyxl
import pyarrow
import pyarrow.parquet
from playwright.sync_api import sync_playwright

from tests.serve.browser import launch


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


def pdf(text):
    with sync_playwright() as playwright:
        tab = launch(playwright).new_page()
        tab.set_content(page(text))
        return tab.pdf()


DOCUMENTS = {
    "a.html": lambda text: page(text).encode(),
    "a.eml": lambda text: mail(text).as_bytes(),
    "html.eml": lambda text: mail(text, "html", "quoted-printable").as_bytes(),
    "forwarded.eml": forwarded,
    "mail without a suffix": lambda text: mail(text).as_bytes(),
    "a.docx": word,
    "a.pdf": pdf,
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
    "a.parquet": parquet,
    "a.json": lambda rows: json.dumps(rows, indent=1).encode(),
    "wrapped.json": lambda rows: json.dumps({"count": len(rows), "data": rows}).encode(),
    "lines.json": lines,
    "a.jsonl": lines,
}
