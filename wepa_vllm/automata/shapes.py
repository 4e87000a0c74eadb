"""All that is public about a key: its kind and its parameters, never its secret."""

from dataclasses import dataclass
from typing import ClassVar

from wepa_kernels.layout import ALL_BITS
from wepa_vllm.arguments import whole_number

DEFAULT_STATES = 4096
DEFAULT_DEGREE = 1
DEFAULT_LANES = 4
_MAX_LANES = 256
_MAX_STATES = 65_536
_MAX_DEGREE = 64


@dataclass(frozen=True)
class Shape:
    """A subclass's fields are those of its keys' entries in a key file."""

    kind: ClassVar[str]  # as users call it
    scheme: ClassVar[str]  # as key files call it

    def canonical(self) -> str:
        """The parameters as the text that goes into a key's id."""
        raise NotImplementedError

    def summary(self) -> str:
        """The kind and its main parameter, for people."""
        return self.kind


@dataclass(frozen=True)
class RingShape(Shape):
    kind = "ring"
    scheme = "wepa-philox4x32-10"

    states: int = DEFAULT_STATES
    degree: int = DEFAULT_DEGREE
    bits: int | None = None  # of each noise value that the secret fixes; None for all

    def __post_init__(self) -> None:
        states = whole_number("states", self.states, 2, _MAX_STATES)
        degree = whole_number("degree", self.degree, 1, min(_MAX_DEGREE, states))
        bits = None if self.bits is None else whole_number("bits", self.bits, 1, 32)
        self.__dict__.update(states=states, degree=degree, bits=bits)  # NumPy integers as plain

    def canonical(self) -> str:
        return f"{self.states} {self.degree} {self.bits or 'all'}"

    @property
    def kernel_bits(self) -> int:
        """`bits` as the kernels take it."""
        return self.bits or ALL_BITS


@dataclass(frozen=True)
class ContextShape(Shape):
    kind = "context"
    scheme = "wepa-context-siphash24-philox4x32-10"

    lanes: int = DEFAULT_LANES

    def __post_init__(self) -> None:
        # An answer leaves the lane of its reasoning, so there must be a second.
        self.__dict__.update(lanes=whole_number("lanes", self.lanes, 2, _MAX_LANES))

    def canonical(self) -> str:
        return str(self.lanes)

    def summary(self) -> str:
        return f"context, {self.lanes} lanes"
