"""Bytes: looking ahead in a pipe, and unpacking within limits."""

import contextlib
import gzip
import io
import zipfile
from collections.abc import Callable
from typing import IO, Any

from wepa_serve.reading.document import Unreadable

MAX_WHOLE_BYTES = 2**28  # of a file that has to be held in memory, once unpacked
# Text packs to a third or a tenth. Past the first of these sizes, a file may not swell further.
_FREE_BYTES = 2**25
_MAX_SWELLING = 200
_SWELLS = f"it unpacks to over {_FREE_BYTES >> 20} MiB and {_MAX_SWELLING} times its size"
_TOO_LARGE = f"it holds over {MAX_WHOLE_BYTES >> 20} MiB; split it"
HEAD_BYTES = 2**16


class _Stream(io.RawIOBase):
    def __init__(self, read: Callable[[int], bytes]) -> None:
        self._read = read
        self.count = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._read(len(buffer))
        buffer[: len(data)] = data
        self.count += len(data)
        return len(data)


def look_ahead(stream: IO[bytes], size: int = HEAD_BYTES) -> tuple[bytes, IO[bytes]]:
    """The first bytes, and a stream that still begins with them."""
    head = stream.read(size)
    if stream.seekable():
        stream.seek(-len(head), io.SEEK_CUR)
        return head, stream
    again = io.BytesIO(head)
    rest = getattr(stream, "read1", stream.read)
    return head, io.BufferedReader(_Stream(lambda size: again.read(size) or rest(size)))


def check_swelling(packed: int, unpacked: int) -> None:
    if unpacked > max(_FREE_BYTES, _MAX_SWELLING * packed):
        raise Unreadable(_SWELLS)


def gunzip(stream: IO[bytes]) -> IO[bytes]:
    # A first look refuses most such files before any of their texts is tested.
    head, stream = look_ahead(stream, _FREE_BYTES // _MAX_SWELLING)
    with contextlib.suppress(EOFError, OSError):  # it is only the head; real damage shows below
        first = gzip.GzipFile(fileobj=io.BytesIO(head)).read(_FREE_BYTES + 1)
        check_swelling(len(head), len(first))
    packed = _Stream(stream.read)
    unpacking = gzip.GzipFile(fileobj=packed)

    def read(size: int) -> bytes:
        check_swelling(packed.count, unpacking.tell())
        return unpacking.read1(size)

    return io.BufferedReader(_Stream(read), HEAD_BYTES)


def part(stream: IO[bytes], start: int, size: int | None) -> IO[bytes]:
    """`size` bytes from `start` on, or all the rest."""
    if stream.seekable():
        stream.seek(start)
    else:
        while start > 0 and (skipped := stream.read(min(start, 2**20))):
            start -= len(skipped)
    if size is None:
        return stream
    limited: _Stream = _Stream(lambda wanted: stream.read(min(wanted, size - limited.count)))
    return io.BufferedReader(limited, HEAD_BYTES)


def whole(stream: IO[bytes]) -> bytes:
    content = stream.read(MAX_WHOLE_BYTES + 1)
    if len(content) > MAX_WHOLE_BYTES:
        raise Unreadable(_TOO_LARGE)
    return content


def seekable(stream: IO[bytes]) -> IO[bytes]:
    return stream if stream.seekable() else io.BytesIO(whole(stream))


def archive_names(stream: IO[bytes]) -> list[str]:
    """The names in a zip file that unpacks within the limits. Python holds to stated sizes."""
    with zipfile.ZipFile(stream) as archive:
        members = archive.infolist()
    stream.seek(0)
    unpacked = sum(member.file_size for member in members)
    check_swelling(sum(member.compress_size for member in members), unpacked)
    if unpacked > MAX_WHOLE_BYTES:
        raise Unreadable(_TOO_LARGE)
    return [member.filename for member in members]
