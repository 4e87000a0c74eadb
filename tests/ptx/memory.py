"""Memory that remembers who touched each byte, and so finds races and stray accesses.

Two accesses are ordered if one thread made both, or if a barrier that both threads passed lies
between them. Nothing orders two programs of a launch.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from tests.ptx.arithmetic import Array

WARP = 32
_CONFLICTS = {
    "read": ("write", "atomic update"),
    "write": ("read", "write", "atomic update"),
    "atomic update": ("read", "write"),
}


class Fault(Exception):
    """A race, a stray access or a divergent barrier."""


@dataclass
class Clock:
    """Counts a program's accesses, and notes the count at its barriers."""

    first_thread: int  # threads are numbered through the whole launch
    warp_barriers: NDArray[np.int64]  # [warps]
    barrier: int = 0
    now: int = 0


@dataclass(frozen=True)
class Access:
    threads: NDArray[np.int64]  # within the program, ascending
    offsets: NDArray[np.int64]  # [threads], in bytes
    size: int  # in bytes
    instruction: int
    clock: Clock


@dataclass
class Region:
    """A tensor's storage, or a program's shared memory."""

    name: str
    data: NDArray[np.uint8]
    allowed: NDArray[np.bool_]  # the bytes that the kernel was given
    sources: list[str]  # of the kernel's instructions
    # For each kind of access, [bytes, 4]: the lowest and the highest thread among those that later
    # accesses must be ordered with, and the time and the instruction of the last one.
    history: dict[str, NDArray[np.int32]] = field(default_factory=dict)
    bytes_read: int = 0

    def read(self, access: Access) -> NDArray[np.uint8]:
        """[threads, size]"""
        places = self._places("read", access)
        self._note("read", access, places)
        self.bytes_read += places.size
        return self.data[places]

    def write(self, access: Access, values: NDArray[np.uint8]) -> None:
        """Triton lets several threads store one value, so only differing writes race."""
        places = self._places("write", access)
        self._note("write", access, places, unchanged=self.data[places] == values)
        self.data[places] = values
        if (lost := (self.data[places] != values).any(axis=1)).any():
            one = int(lost.argmax())
            other = np.flatnonzero(access.offsets == access.offsets[one])[-1]
            ours, theirs = (values[row, ::-1].tobytes().hex() for row in (one, other))
            raise Fault(
                f"race: {self._describe('write', access, one)} stores 0x{ours}, "
                f"while thread {access.threads[other]} stores 0x{theirs} there"
            )

    def update(self, access: Access, combine: Callable[..., Array], values: Array) -> Array:
        """Atomically. Gives the values that the threads found."""
        places, found = self._places("atomic update", access), np.empty_like(values)
        self._note("atomic update", access, places)
        for row, place in enumerate(places):
            found[row] = (old := self.data[place].view(values.dtype))[0]
            self.data[place] = combine(old, values[row : row + 1]).view(np.uint8)
        return found

    def _describe(self, kind: str, access: Access, row: int) -> str:
        return (
            f"thread {access.threads[row]}'s {kind} of {self.name} (byte {access.offsets[row]}) "
            f"at {self.sources[access.instruction]}"
        )

    def _places(self, kind: str, access: Access) -> NDArray[np.int64]:
        places = access.offsets[:, None] + np.arange(access.size)
        stray = (places < 0) | (places >= len(self.data))
        if stray.any() or (stray := ~self.allowed[places]).any():
            what = self._describe(kind, access, np.argwhere(stray)[0, 0])
            raise Fault(f"out of bounds: {what}; its storage has {len(self.data)} bytes")
        if (askew := (self.data.ctypes.data + access.offsets) % access.size != 0).any():
            raise Fault(f"misaligned: {self._describe(kind, access, int(askew.argmax()))}")
        return places

    def _note(
        self, kind: str, access: Access, places: Array, unchanged: Array | bool = False
    ) -> None:
        clock = access.clock
        clock.now += 1
        for earlier in filter(self.history.__contains__, _CONFLICTS[kind]):
            past = self.history[earlier][places]
            harmless = _ordered(past, access) | (unchanged if earlier == "write" else False)
            if not harmless.all():
                row, byte = np.argwhere(~harmless)[0]
                low, high, _, instruction = past[row, byte] - [*[clock.first_thread] * 2, 0, 0]
                other = low if low != access.threads[row] else high
                who = "another program" if low < 0 else f"thread {other}"
                raise Fault(
                    f"race: nothing orders {self._describe(kind, access, row)} after "
                    f"{who}'s {earlier} at {self.sources[instruction]}"
                )
        if kind not in self.history:
            self.history[kind] = np.zeros((len(self.data), 4), np.int32)
        history, thread = self.history[kind], access.threads[:, None] + clock.first_thread
        entry = history[places]
        superseded = _ordered(entry, access)
        lowest = np.where(superseded, thread, np.minimum(entry[..., 0], thread))
        entry[..., 1] = np.where(superseded, thread, np.maximum(entry[..., 1], thread))
        entry[..., 2:] = clock.now, access.instruction
        # Where threads share a byte, the last assignment stands.
        history[places] = entry
        history[places[::-1].ravel(), 0] = lowest[::-1].ravel()


def _ordered(past: Array, access: Access) -> NDArray[np.bool_]:
    """[threads, size]: do all the accesses in `past` come before this one on any schedule?"""
    clock, (low, high, time) = access.clock, (past[..., column] for column in range(3))
    thread = access.threads[:, None] + clock.first_thread
    ordered = (time == 0) | (low == thread) & (high == thread)
    ordered |= (low >= clock.first_thread) & (time <= clock.barrier)
    if clock.warp_barriers.any():
        same_warp = (low // WARP == thread // WARP) & (high // WARP == thread // WARP)
        ordered |= same_warp & (time <= clock.warp_barriers[access.threads // WARP, None])
    return ordered
