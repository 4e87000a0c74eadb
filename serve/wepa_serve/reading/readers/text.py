"""Plain text."""

from collections.abc import Iterator
from typing import IO

from wepa_serve.reading import decoding
from wepa_serve.reading.document import (
    MAX_CHARACTERS,
    TOO_LONG,
    Document,
    Part,
    ReadOptions,
    Unreadable,
)


def document(name: str, stream: IO[bytes], encoding: str | None) -> Document:
    characters, guessed = decoding.characters(stream, encoding)
    content, repaired = decoding.repair(characters.read(MAX_CHARACTERS + 1))
    if len(content) > MAX_CHARACTERS:
        raise Unreadable(TOO_LONG)
    if "\0" in content.rstrip("\0"):
        raise Unreadable("it is not plain text; save it as text first")
    return Document(name, content, skipped=(), remarks=guessed + repaired)


def read(name: str, stream: IO[bytes], how: ReadOptions) -> Iterator[Part]:
    yield document(name, stream, how.encoding)
