"""The files that a scan was asked to read."""

import contextlib
import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import IO

from pyarrow import fs

from wepa_serve.scanning import stores

_BUFFER_BYTES = 2**16


@dataclass(frozen=True)
class Input:
    name: str  # as the user would write it
    root: str  # the argument that led to it, by which any node finds its store
    path: str  # in that store; it never passes through a URL, where # and % have meanings
    size: int
    changed: int | None

    @contextlib.contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The file. If its store failed, the block ends with StoreError, whoever caught it."""
        store, _ = stores.patiently(lambda: stores.locate(self.root), self.name)
        raw = stores.PatientFile(store, self.path, self.size, self.name)
        try:
            with io.BufferedReader(raw, _BUFFER_BYTES) as file:
                yield file
        finally:
            if raw.failure:
                raise raw.failure


def _listing(name: str, shown: str) -> tuple[str, list[fs.FileInfo]]:
    store, path = stores.locate(name)
    named = store.get_file_info(path)
    if named.type == fs.FileType.NotFound:
        raise ValueError(f"{shown}: no such file or folder")
    if named.is_file:
        return path, [named]
    return path, store.get_file_info(fs.FileSelector(path, recursive=True))


def find_inputs(names: Sequence[str]) -> list[Input]:
    """Files, and all in folders but those whose names begin with a dot or an underscore."""
    found: dict[tuple[str, str], Input] = {}
    for name in names:
        is_url = "://" in name
        shown = name.partition("?")[0] if is_url else name
        store_name = "/".join(name.split("/")[:3]) if is_url else "file://"
        path, infos = stores.patiently(partial(_listing, name, shown), shown)
        for info in sorted(infos, key=lambda info: info.path):
            below = info.path[len(path.rstrip("/")) :]
            if info.is_file and "/." not in below and "/_" not in below:
                each = Input(shown.rstrip("/") + below, name, info.path, info.size, info.mtime_ns)
                found.setdefault((store_name, info.path), each)
    if not found:
        raise ValueError("found no file to scan")
    return list(found.values())
