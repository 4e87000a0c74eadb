"""A saved stream of server-sent events.

Logs often lose the empty lines between events, and a parser that keeps to the standard then joins
them and drops every line that it does not know. So each line is taken by itself.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import IO

from wepa_serve.reading import streams, unpacking
from wepa_serve.reading.document import Part, ReadOptions, Record, Records, is_prose
from wepa_serve.reading.readers import json_lines, text

_FRAMING = re.compile(r"(?:event|id|retry)?:|HTTP/|[\w-]+: |data: ?\[DONE\]$")
_PLAIN_DATA = re.compile(rb"^data:(?! ?\{| ?\[DONE)", re.MULTILINE)


def _events(name: str, stream: IO[bytes], how: ReadOptions) -> Iterator[Record]:
    for line in json_lines.lines(name, stream, how):
        if line.problem:
            yield line
        elif line.value.startswith("data:") and not line.value.endswith("[DONE]"):
            yield json_lines.parsed(replace(line, value=line.value.removeprefix("data:")))
        elif is_prose(line.value) and not (_FRAMING.match(line.value) and len(line.value) < 120):
            yield replace(line, whole=line.value)


def read(name: str, stream: IO[bytes], how: ReadOptions) -> Iterator[Part]:
    head, stream = unpacking.look_ahead(stream)
    if 2 * len(_PLAIN_DATA.findall(head)) > head.count(b"data:"):  # detection joins such pieces
        yield text.document(name, stream, how.encoding)
    else:
        yield Records(name, streams.joined(_events(name, stream, how), how))
