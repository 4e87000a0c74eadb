"""What each back end's modules must offer. mypy checks all three against these protocols."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol, TypeVar

from wepa_kernels.layout import F32, F64, I64, U8, U32, Alignments

_Array = TypeVar("_Array", contravariant=True)


class Noise(Protocol):
    def levels(self, subkeys: U32, tokens: I64, bits: int, threads: int = 1) -> U8: ...


class Race(Protocol):
    def exponentials(self, subkeys: U32, tokens: I64, threads: int = 1) -> F32: ...

    def levels(self, exponentials: F32, racers: I64, weights: F32, threads: int = 1) -> U8: ...


class Likelihood(Protocol):
    def forward(self, levels: U8, batch: Alignments, threads: int = 1) -> F64: ...


class Levenshtein(Protocol):
    def distances(
        self, tokens: I64, offsets: I64, subkeys: U32, degree: int, bits: int, threads: int = 1
    ) -> F64: ...

    def null_distances(
        self,
        tokens: I64,
        offsets: I64,
        seeds: U32,
        null_keys: range,
        states: int,
        degree: int,
        bits: int,
        threads: int = 1,
    ) -> F64: ...


class Sampling(Protocol[_Array]):
    """On NumPy arrays, or on device tensors."""

    def sample(
        self, logits: _Array, requests: _Array, slots: _Array, positions: _Array, subkeys: _Array
    ) -> None: ...


@dataclass(frozen=True)
class DetectionKernels:
    name: str
    noise: Noise
    race: Race
    likelihood: Likelihood
    levenshtein: Levenshtein


def reference() -> DetectionKernels:
    from wepa_kernels.reference import levenshtein, likelihood, noise, race

    return DetectionKernels("numpy", noise, race, likelihood, levenshtein)


def cpu() -> DetectionKernels:
    from wepa_kernels.cpu import levenshtein, likelihood, noise, race

    return DetectionKernels("numba", noise, race, likelihood, levenshtein)


def triton() -> DetectionKernels:
    from wepa_kernels.triton import levenshtein, likelihood, noise, race

    return DetectionKernels("triton", noise, race, likelihood, levenshtein)


if TYPE_CHECKING:
    from typing import Any

    import torch
    from numpy.typing import NDArray

    from wepa_kernels.cpu import sampling as _cpu
    from wepa_kernels.reference import sampling as _reference
    from wepa_kernels.triton import sampling as _triton

    _on_host: list[Sampling[NDArray[Any]]] = [_reference, _cpu]
    _on_device: Sampling[torch.Tensor] = _triton
