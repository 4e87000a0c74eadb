"""Bytes: looking ahead in a pipe, and unpacking within limits."""

import bz2
import contextlib
import gzip
import io
import lzma
import re
import sys
from collections.abc import Callable
from typing import IO, Any

from wepa_serve.reading.document import Unreadable, library

MAX_WHOLE_BYTES = 2**28  # of a file that has to be held in memory, once unpacked
# Text packs to a third or a tenth. Past the first of these sizes, a file may not swell further.
_FREE_BYTES = 2**25
_MAX_SWELLING = 200
_SWELLS = f"it unpacks to over {_FREE_BYTES >> 20} MiB and {_MAX_SWELLING} times its size"
_TOO_LARGE = f"it holds over {MAX_WHOLE_BYTES >> 20} MiB; split it"
HEAD_BYTES = 2**16
PACKED_SUFFIXES = (".gz", ".tgz", ".bz2", ".xz", ".zst", ".zstd")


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


def size_of(stream: IO[bytes]) -> int:
    """Its size. A pipe counts as just large enough to unpack to what a file may hold whole."""
    if not stream.seekable():
        return MAX_WHOLE_BYTES // _MAX_SWELLING
    start = stream.tell()
    size = stream.seek(0, io.SEEK_END)
    stream.seek(start)
    return size


def swells(packed: int, unpacked: int) -> bool:
    return unpacked > max(_FREE_BYTES, _MAX_SWELLING * packed)


def check_swelling(packed: int, unpacked: int) -> None:
    if swells(packed, unpacked):
        raise Unreadable(_SWELLS)


def _open_zstd(stream: Any) -> Any:
    module = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
    return library(module, "backports.zstd").open(stream)


_COMPRESSIONS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": _open_zstd,
}


def unpacked(stream: IO[bytes], count: Callable[[int], None] = lambda size: None) -> IO[bytes]:
    """The stream without its compression, if it has any. `count` is told of all that comes out."""
    head, stream = look_ahead(stream, _FREE_BYTES // _MAX_SWELLING)
    opening = next((each for mark, each in _COMPRESSIONS.items() if re.match(mark, head)), None)
    if opening is None:
        return stream
    # A first look refuses most files that swell before any of their texts is tested.
    first = b""
    with contextlib.suppress(Exception):  # it is only the head; real damage shows below
        first = opening(io.BytesIO(head)).read(_FREE_BYTES + 1)
    if swells(len(head), len(first)):
        count(len(first))
        raise Unreadable(_SWELLS)
    packed = _Stream(stream.read)
    unpacking = opening(packed)

    def read(size: int) -> bytes:
        check_swelling(packed.count, result.count)
        data: bytes = unpacking.read1(size)
        count(len(data))
        return data

    result = _Stream(read)
    return io.BufferedReader(result, HEAD_BYTES)


def one_way(stream: IO[bytes]) -> IO[bytes]:
    """The stream without its means to seek, for an archive's member, where seeking is slow."""
    return io.BufferedReader(_Stream(stream.read), HEAD_BYTES)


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
