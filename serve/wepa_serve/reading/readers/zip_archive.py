"""A zip archive."""

import re
import zipfile
from collections.abc import Iterator
from typing import IO

from wepa_serve.reading import unpacking
from wepa_serve.reading.document import Document, InnerFile, Part, ReadOptions

_FINDERS_OWN = re.compile(r"(^|/)(__MACOSX/|\.DS_Store$|Thumbs\.db$)")
_ENCRYPTED = 1  # among a member's flags


def members(name: str, stream: IO[bytes], pattern: str = "") -> Iterator[Part]:
    with zipfile.ZipFile(stream) as archive:
        for member in archive.infolist():
            source = f"{name}/{member.filename}"
            is_wanted = re.search(pattern, member.filename, re.IGNORECASE)
            if member.is_dir() or _FINDERS_OWN.search(member.filename) or not is_wanted:
                continue
            if member.flag_bits & _ENCRYPTED:
                yield Document.unreadable(source, "it is locked with a password; unpack it first")
                continue
            try:
                file = archive.open(member)
            except (zipfile.BadZipFile, NotImplementedError):
                yield Document.unreadable(source, "it is damaged or oddly packed; unpack it first")
                continue
            with file:
                yield InnerFile(source, unpacking.one_way(file))


def read(name: str, stream: IO[bytes], how: ReadOptions) -> Iterator[Part]:
    return members(name, stream)
