"""A tar archive."""

import tarfile
from collections.abc import Iterator
from typing import IO

from wepa_serve.reading import unpacking
from wepa_serve.reading.document import Document, InnerFile, Part, ReadOptions


def read(name: str, stream: IO[bytes], how: ReadOptions) -> Iterator[Part]:
    with tarfile.open(fileobj=stream, mode="r|") as archive:
        for member in archive:
            source = f"{name}/{member.name}"
            if member.issparse():  # its holes could be of any size
                yield Document.unreadable(source, "it is a sparse file; unpack it first")
            elif member.isfile() and (file := archive.extractfile(member)):
                yield InnerFile(source, unpacking.one_way(file))
