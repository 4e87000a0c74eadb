"""An EPUB book: each of its pages of HTML."""

import zipfile
from collections.abc import Iterator
from typing import IO

from wepa_serve.reading import office
from wepa_serve.reading.document import Document, Part, ReadOptions, Skipped
from wepa_serve.reading.readers import zip_archive


def read(name: str, stream: IO[bytes], how: ReadOptions) -> Iterator[Part]:
    yield from zip_archive.members(name, stream, r"\.(x?html?|svg)$|^(?!META-INF/).*\.xml$")
    skipped: list[Skipped] = []
    with zipfile.ZipFile(stream) as archive:
        yield from office.aside(f"{name}#properties", office.properties(archive, skipped))
    if skipped:
        yield Document.unreadable(f"{name}#properties", "it is damaged or cut short")
