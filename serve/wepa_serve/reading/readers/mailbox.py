"""A mailbox in mbox form. Python's own reader needs a path, and so cannot take a stream."""

import io
import re
from collections.abc import Iterator
from typing import IO

from wepa_serve.reading import unpacking
from wepa_serve.reading.document import InnerFile, Part, ReadOptions

_SEPARATOR = re.compile(rb"(?:\xef\xbb\xbf)?From \S+ .*\d:\d\d")
_ESCAPED = re.compile(rb">+From ")


def _messages(stream: IO[bytes]) -> Iterator[bytes]:
    message = bytearray()
    while line := stream.readline(unpacking.HEAD_BYTES):
        if _SEPARATOR.match(line):
            yield bytes(message)
            message.clear()
        elif len(message) <= unpacking.MAX_WHOLE_BYTES:  # the mail reader refuses a larger one
            message += line[1:] if _ESCAPED.match(line) else line
    yield bytes(message)


def read(name: str, stream: IO[bytes], how: ReadOptions) -> Iterator[Part]:
    for number, message in enumerate(filter(bytes.strip, _messages(stream)), 1):
        yield InnerFile(f"{name}:{number}", io.BytesIO(message), "eml")
