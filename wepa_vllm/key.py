"""A watermark key: a secret, and the shape of the ring of noise that it stands for."""

import hashlib
import os
import secrets
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wepa_kernels.layout import ALL_BITS, F64, I64, U32
from wepa_kernels.reference import noise

SCHEME = "wepa-philox4x32-10"
MAX_STATES = 65_536
MAX_DEGREE = 64
MAX_TOKEN_ID = 2**31 - 1


def whole_number(name: str, value: Any, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise ValueError(f"{name} must be a whole number, not {type(value).__name__}")
    if not least <= value <= most:
        raise ValueError(f"{name} must be from {least} to {most}, not {value}")
    return int(value)


def indices(name: str, values: ArrayLike, limit: int) -> I64:
    """`values` as a flat array of whole numbers below `limit`."""
    problem = f"{name} must be a flat list of whole numbers from 0 to {limit - 1}"
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(problem) from None
    if array.ndim != 1 or (
        array.size and (array.dtype.kind not in "iu" or array.min() < 0 or array.max() >= limit)
    ):
        raise ValueError(problem)
    return array.astype(np.int64)


@dataclass(frozen=True)
class Key:
    """Get one from `generate` or `load`. `id` is a fingerprint that is safe to publish."""

    _secret: bytes = field(repr=False)
    states: int = 4096
    degree: int = 1
    bits: int | None = None
    _created: str | None = field(default=None, compare=False, repr=False)
    # Fingerprints of the tokenizers that this key is known to have been served with.
    _tokenizers: tuple[str, ...] = field(default=(), compare=False, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self._secret, bytes) or len(self._secret) != 32:
            raise ValueError("a secret must be 32 bytes")
        states = whole_number("states", self.states, 2, MAX_STATES)
        degree = whole_number("degree", self.degree, 1, min(MAX_DEGREE, states))
        bits = None if self.bits is None else whole_number("bits", self.bits, 1, 32)
        self.__dict__.update(states=states, degree=degree, bits=bits)  # NumPy integers as plain

    @classmethod
    def generate(cls, states: int = 4096, degree: int = 1, bits: int | None = None) -> "Key":
        """A new key. With `bits`, only that many bits of each noise value come from it."""
        now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
        return cls(secrets.token_bytes(32), states, degree, bits, now)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Key":
        """The file's active key."""
        return cls.load_all(path)[0]

    @classmethod
    def load_all(cls, path: str | os.PathLike[str]) -> list["Key"]:
        """Every key in the file, the active one first."""
        from wepa_vllm import keyfile

        return keyfile.read(path)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a new key file that only its owner can read. An existing one is never replaced."""
        from wepa_vllm import keyfile

        keyfile.create(path, self)

    @cached_property
    def id(self) -> str:
        shape = f"{self.states} {self.degree} {self.bits or 'all'}"
        return "wk-" + self._derive("id", shape.encode(), 8).hex()

    def noise(self, states: ArrayLike, token_ids: ArrayLike) -> F64:
        """u as detection sees it, [len(states), len(token_ids)]. As secret as the key."""
        columns = self._subkeys[:, indices("states", states, self.states)]
        words = noise.words(columns, indices("token_ids", token_ids, MAX_TOKEN_ID + 1))
        return noise.uniform(words, self._kernel_bits).T

    def _derive(self, purpose: str, data: bytes, size: int) -> bytes:
        prefix = f"{SCHEME} {purpose}\0".encode()
        return hashlib.shake_256(prefix + self._secret + data).digest(size)

    @cached_property
    def _subkeys(self) -> U32:
        """[4, states]: 128 independent bits for each state."""
        words = np.frombuffer(self._derive("states", b"", 16 * self.states), "<u4")
        return words.reshape(self.states, 4).T.astype(np.uint32, order="C")

    @property
    def _kernel_bits(self) -> int:
        return self.bits or ALL_BITS


def by_shape(keys: Iterable[Key]) -> list[list[Key]]:
    """Groups of keys that differ in their secrets alone, and so can share a kernel call."""
    groups: dict[tuple[int, int, int | None], list[Key]] = {}
    for key in keys:
        groups.setdefault((key.states, key.degree, key.bits), []).append(key)
    return list(groups.values())
