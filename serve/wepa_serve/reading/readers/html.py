"""HTML. Detection takes the source, and undoes the markup itself."""

import io
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import IO

from wepa_serve.reading import decoding
from wepa_serve.reading.document import MAX_CHARACTERS, Part, ReadOptions, Skipped, pictures
from wepa_serve.reading.readers import text

_CHARSET = re.compile(rb"<meta[^<>]*charset=[\"']?([\w-]+)", re.IGNORECASE)
_SCRIPT = re.compile(r"<script\b[^<>]*>([^<]*)", re.IGNORECASE)
_SENTENCE = re.compile(r"\"[^\"]{0,200}?(?:[^\W\d_]{1,30},? ){12}")  # in a string


def read(name: str, stream: IO[bytes], how: ReadOptions) -> Iterator[Part]:
    raw = stream.read(4 * MAX_CHARACTERS + 1)
    declared = _CHARSET.search(raw[:4096])
    encoding = how.encoding or decoding.trusted(declared[1].decode() if declared else None, raw)
    page = text.document(name, io.BytesIO(raw), encoding)
    skipped = pictures(len(re.findall(r"<img\b", page.content, re.IGNORECASE)))
    if any(map(_SENTENCE.search, _SCRIPT.findall(page.content))):
        skipped.append(Skipped("the text in its scripts", "copy it from a browser"))
    yield replace(page, skipped=skipped, is_html=True)
