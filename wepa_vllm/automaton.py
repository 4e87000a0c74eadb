"""The paper's probabilistic automaton: a ring of states, each with noise for every token.

A text starts in any state, and each token moves it 1 to `degree` states on. The noise of a state
decides its token. `wepa_kernels.reference` defines both the walk and the noise from the subkeys.
This is the package's own interface to a key's secret; users get `Key`.
"""

import hashlib
import secrets
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from wepa_kernels.layout import ALL_BITS, U32
from wepa_vllm.arguments import whole_number

SCHEME = "wepa-philox4x32-10"
DEFAULT_STATES, MAX_STATES = 4096, 65_536
DEFAULT_DEGREE, MAX_DEGREE = 1, 64


@dataclass(frozen=True)
class Automaton:
    secret: bytes = field(repr=False)
    states: int = DEFAULT_STATES
    degree: int = DEFAULT_DEGREE
    bits: int | None = None  # of each noise value that the secret fixes; None for all

    def __post_init__(self) -> None:
        if not isinstance(self.secret, bytes) or len(self.secret) != 32:
            raise ValueError("a secret must be 32 bytes")
        states = whole_number("states", self.states, 2, MAX_STATES)
        degree = whole_number("degree", self.degree, 1, min(MAX_DEGREE, states))
        bits = None if self.bits is None else whole_number("bits", self.bits, 1, 32)
        self.__dict__.update(states=states, degree=degree, bits=bits)  # NumPy integers as plain

    @cached_property
    def id(self) -> str:
        """A fingerprint that is safe to publish."""
        shape = f"{self.states} {self.degree} {self.bits or 'all'}"
        return "wk-" + self.derive("id", shape.encode(), 8).hex()

    @cached_property
    def subkeys(self) -> U32:
        """[4, states]: 128 independent bits for each state. As secret as the key."""
        words = np.frombuffer(self.derive("states", b"", 16 * self.states), "<u4")
        return words.reshape(self.states, 4).T.astype(np.uint32, order="C")

    @property
    def kernel_bits(self) -> int:
        return self.bits or ALL_BITS

    def derive(self, purpose: str, data: bytes, size: int) -> bytes:
        """Bytes that need the secret, and are independent of those for any other purpose."""
        prefix = f"{SCHEME} {purpose}\0".encode()
        return hashlib.shake_256(prefix + self.secret + data).digest(size)


def new_secret() -> bytes:
    return secrets.token_bytes(32)


def by_shape(automata: Iterable[Automaton]) -> list[list[Automaton]]:
    """Groups that differ in their secrets alone, and so can share a kernel call."""
    groups: dict[tuple[int, int, int | None], list[Automaton]] = {}
    for automaton in automata:
        shape = automaton.states, automaton.degree, automaton.bits
        groups.setdefault(shape, []).append(automaton)
    return list(groups.values())
