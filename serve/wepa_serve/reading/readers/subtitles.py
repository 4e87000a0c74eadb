"""Subtitles (SubRip, WebVTT, SubViewer and SubStation): their words, without the times."""

import html
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby
from typing import IO

from wepa_serve.reading.document import Document, Part, ReadOptions
from wepa_serve.reading.readers import text

_TIME = r"(?:\d+:)?\d\d:\d\d[.,]\d+"
# A cue's times, with the number or name on the line before them. All other lines are kept.
_TIMING = re.compile(rf"(?m)^(?:[\w-]{{1,40}} *\n)?{_TIME}(?: *--> *{_TIME}.*|,{_TIME} *)$")
_HEADER = re.compile(r"\AWEBVTT.*\n(?:[\w-]+: ?\S+\n)*")
_DIALOGUE = re.compile(r"(?m)^(?:Dialogue|Comment):(?:[^,\n]*,){9}(.*)")
_STYLING = re.compile(r"</?[a-zA-Z\d][^<>\n]{0,80}>|\{\\[^{}\n]{0,200}\}")


def _lines(content: str) -> list[str]:
    if dialogue := _DIALOGUE.findall(content):
        return [part for line in dialogue for part in re.split(r"\\[Nn]", line)]
    return _TIMING.sub("", _HEADER.sub("", content)).split("\n")


def read(name: str, stream: IO[bytes], how: ReadOptions) -> Iterator[Part]:
    source = text.document(name, stream, how.encoding)
    lines = _lines(re.sub(r"\r\n?", "\n", source.content))
    plain = (html.unescape(_STYLING.sub("", line)).strip() for line in lines)
    # Captions that roll up show each line again in the next cue.
    once = (line for line, _ in groupby(filter(None, plain)))
    words = Document.extracted(name, once, skipped=(), joint=" ")
    yield replace(words, remarks=[*source.remarks, *words.remarks])
