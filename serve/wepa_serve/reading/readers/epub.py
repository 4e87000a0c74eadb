"""An EPUB book: each of its pages of HTML."""

from collections.abc import Iterator
from typing import IO

from wepa_serve.reading.document import Part, ReadOptions
from wepa_serve.reading.readers import zip_archive


def read(name: str, stream: IO[bytes], how: ReadOptions) -> Iterator[Part]:
    return zip_archive.members(name, stream, r"\.(x?html?|svg)$|^(?!META-INF/).*\.xml$")
