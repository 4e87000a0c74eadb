"""Reaching files on disks and in object stores, which may fail for a while."""

import io
import os
import time
from collections.abc import Callable
from typing import Any, TypeVar
from urllib.parse import quote

import pyarrow as pa
from pyarrow import fs

PAUSES = (0.5, 2, 8)  # seconds between tries; Arrow's own stores have tried some more by then
Result = TypeVar("Result")


class StoreError(ValueError):
    """A store kept failing. That says nothing about what its files hold."""


def locate(location: str) -> tuple[fs.FileSystem, str]:
    if "://" not in location:
        return fs.LocalFileSystem(), os.path.abspath(location)
    if "@" in location.split("/")[2] and ":" in location.split("/")[2].partition("@")[0]:
        raise ValueError("a URL must hold no password; give credentials in the environment")
    try:
        store, path = fs.FileSystem.from_uri(quote(location, safe="%/:?&=@+,;[]"))
    except pa.ArrowInvalid:  # its message quotes the options, which may hold a token
        raise ValueError(f"{location.partition('?')[0]}: Arrow cannot open this URL") from None
    return store, path


def patiently(action: Callable[[], Result], name: str) -> Result:
    """Do something to the file or folder of this name, with a few tries."""
    pauses = iter(PAUSES)
    while True:
        try:
            return action()
        except OSError as error:
            if (pause := next(pauses, None)) is None:
                problem = f"{name}: the store kept failing ({error}); run the scan again to resume"
                raise StoreError(problem) from None
            time.sleep(pause)


class PatientFile(io.RawIOBase):
    """A file that is opened again after an error, and goes on where it was.

    A parser may catch any error and call the file damaged. So a read that failed for good is
    remembered in `failure`, which the owner must look at before it trusts what was parsed.
    """

    def __init__(self, store: fs.FileSystem, path: str, size: int, name: str) -> None:
        self._store = store
        self._path = path
        self._size = size
        self._name = name
        self._file: pa.NativeFile | None = None
        self._position = 0
        self.failure: StoreError | None = None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def _fetch(self, count: int) -> bytes:
        file = self._file or self._store.open_input_file(self._path)
        self._file = None  # until it has worked
        if file.size() != self._size:
            raise OSError("the file has changed since the scan began")
        data: bytes = file.read_at(count, self._position)
        if not data:
            raise OSError("the file ended early")
        self._file = file
        return data

    def readinto(self, buffer: Any) -> int:
        count = min(len(buffer), self._size - self._position)
        if count <= 0:
            return 0
        if self.failure:
            raise self.failure
        try:
            data = patiently(lambda: self._fetch(count), self._name)
        except StoreError as error:
            self.failure = error
            raise
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def close(self) -> None:
        self._file = None
        super().close()
