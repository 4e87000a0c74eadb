"""All that is public about a key: its kind and its parameters, never its secret."""

from dataclasses import dataclass, field
from numbers import Real
from typing import ClassVar

from wepa_kernels.layout import ALL_BITS
from wepa_vllm.arguments import whole_number

OPTIONAL_AS = "optional_as"  # in a field's metadata: its name in a key file, which may lack it
DEFAULT_STATES = 4096
DEFAULT_DEGREE = 1
DEFAULT_LANES = 4
_MAX_LANES = 256
_MAX_CONTEXT_WIDTH = 65_536
_MAX_STATES = 65_536
_MAX_DEGREE = 64


@dataclass(frozen=True)
class Shape:
    """A subclass's fields are those of its keys' entries in a key file."""

    kind: ClassVar[str]  # as users call it
    scheme: ClassVar[str]  # as key files call it
    secret_bytes: ClassVar[int] = 32
    marks: ClassVar[bool] = True  # or else such a key only detects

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
    # Whether most answers take lane 0. It changes no noise, so it is no part of the id, and a key
    # file may leave it out. It is None for a key that is older than main lanes.
    main_lane: bool | None = field(default=None, metadata={OPTIONAL_AS: "wepa_main_lane"})

    def __post_init__(self) -> None:
        # An answer leaves the lane of its reasoning, so there must be a second.
        self.__dict__.update(lanes=whole_number("lanes", self.lanes, 2, _MAX_LANES))
        if not isinstance(self.main_lane, bool):  # an owner's own field may have had the name
            self.__dict__.update(main_lane=None)

    def canonical(self) -> str:
        return str(self.lanes)

    def summary(self) -> str:
        return "context, main lane" if self.main_lane else f"context, {self.lanes} lanes"


@dataclass(frozen=True)
class VllmShape(Shape):
    """The key of vLLM's own watermark. The fields and their defaults are vLLM's."""

    kind = "vllm"
    scheme = "vllm-gumbel-philox4x32-10"
    secret_bytes = 8
    marks = False

    algorithm: str = "gumbel"
    context_width: int = 4
    alpha: float = 0.1  # with two keys, the share of tokens that the second one marks

    def __post_init__(self) -> None:
        if self.algorithm not in ("gumbel", "dual_key_gumbel"):
            raise ValueError("algorithm must be gumbel or dual_key_gumbel")
        if (
            isinstance(self.alpha, bool)
            or not isinstance(self.alpha, Real)
            or not 0 <= self.alpha <= 1
        ):
            raise ValueError("alpha must be a number from 0 to 1")
        # This error shows no value, since a secret may have been put in the wrong field.
        if type(self.context_width) is not int or not 1 <= self.context_width <= _MAX_CONTEXT_WIDTH:
            raise ValueError(f"context_width must be a whole number from 1 to {_MAX_CONTEXT_WIDTH}")

    @property
    def has_two_keys(self) -> bool:
        return self.algorithm == "dual_key_gumbel"

    def canonical(self) -> str:
        return f"{self.algorithm} {self.context_width}"  # alpha changes no noise

    def summary(self) -> str:
        return f"vllm, {'dual, ' * self.has_two_keys}width {self.context_width}"
