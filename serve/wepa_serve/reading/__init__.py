"""Reading the texts in files as people have them, one text at a time.

All prose in a file is given as a `Document`, or some document says what was left out. Nothing here
raises for a bad file: that becomes a Document with a problem.

`opening` unpacks a file, has `sniffing` name its format, and calls that format's module in
`readers/`, as the table in `formats` says. A reader gives documents, records or inner files.
`fields` finds the texts in records, with `conversations` for what a model wrote. `streams` and
`rich_text` put together a text that was split over records, or within one.
"""

import hashlib
import io
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import IO, cast

from wepa_serve.reading import folders, unpacking
from wepa_serve.reading.document import Document, ReadOptions, Unreadable
from wepa_serve.reading.fingerprints import Fingerprint
from wepa_serve.reading.formats import FORMATS
from wepa_serve.reading.opening import read

__all__ = ["FORMATS", "Document", "ReadOptions", "read", "read_paths"]


class _Borrowed(io.BufferedIOBase):
    """A file for a reader that may close it, though it is needed again."""

    def __init__(self, stream: IO[bytes]) -> None:
        self.__dict__.update(
            read=stream.read, read1=stream.read, seek=stream.seek, tell=stream.tell
        )

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True


def _read_hashed(name: str, stream: IO[bytes], how: ReadOptions) -> Iterator[Document]:
    try:
        stream = unpacking.seekable(stream)
    except Unreadable as error:
        yield Document.unreadable(name, str(error))
        return
    start = stream.tell()
    sha256 = hashlib.sha256()
    while chunk := stream.read(2**20):
        sha256.update(chunk)
    stream.seek(start)
    file = Fingerprint.of(sha256.hexdigest(), read(name, cast(IO[bytes], _Borrowed(stream)), how))
    stream.seek(start)
    for each in read(name, stream, how):
        yield replace(each, file=file, part=each.source.removeprefix(name))


def read_paths(paths: Sequence[str], how: ReadOptions, hashing: bool = False) -> Iterator[Document]:
    """Read files and folders; - is standard input."""
    reading = _read_hashed if hashing else read
    for path in paths:
        if path == "-":
            yield from reading("<stdin>", sys.stdin.buffer, how)
            continue
        for file in folders.files(path):
            try:
                if isinstance(file, OSError):
                    raise file
                with open(file, "rb") as stream:
                    yield from reading(file, stream, how)
            except OSError as error:
                yield Document.unreadable(error.filename or path, error.strerror or str(error))
