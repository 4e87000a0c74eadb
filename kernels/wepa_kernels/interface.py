"""What each back end's modules must offer. mypy checks all three against these protocols."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from wepa_kernels.layout import (
    F32,
    F64,
    I32,
    I64,
    U8,
    U32,
    Alignments,
    ContextPrior,
    Flags,
    History,
    ScreenedTexts,
)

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


class ContextLikelihood(Protocol):
    """Has no Triton form: it is too little work for a GPU."""

    def earlier(self, tokens: I64, size: int) -> I64: ...

    def context_words(
        self, secret: U32, lanes: int, states: U32, racers: I64, offered: Flags
    ) -> U32: ...

    def levels(self, words: U32, weights: F32, offered: Flags) -> U8: ...

    def ratios(self, levels: U8, text: ContextPrior) -> F32: ...

    def log_evidence(self, levels: U8, text: ContextPrior) -> F64: ...


class Screen(Protocol):
    def rough_es(self, secrets: U32, lanes: F32, texts: ScreenedTexts, threads: int = 1) -> F32: ...


class VllmNoise(Protocol):
    def words(self, key: U32, contexts: U32, racers: I64) -> U32: ...


class Contexts(Protocol):
    """Triton's form takes device tensors, and a `Mirror` as well."""

    def fill(
        self,
        subkeys: U32,
        requests: NDArray[np.void],
        slots: I64,
        positions: I64,
        history: History[I32],
    ) -> None: ...


class Sampling(Protocol[_Array]):
    """On NumPy arrays, or on device tensors."""

    def sample(
        self, logits: _Array, requests: _Array, slots: _Array, positions: _Array, subkeys: _Array
    ) -> None: ...


@dataclass(frozen=True)
class DetectionKernels:
    """The kernels of detection that can run on a GPU. The others are in `cpu` alone."""

    name: str
    noise: Noise
    race: Race
    likelihood: Likelihood
    levenshtein: Levenshtein
    screen: Screen


def reference() -> DetectionKernels:
    from wepa_kernels.reference import levenshtein, likelihood, noise, race, screen

    return DetectionKernels("numpy", noise, race, likelihood, levenshtein, screen)


def cpu() -> DetectionKernels:
    from wepa_kernels.cpu import levenshtein, likelihood, noise, race, screen

    return DetectionKernels("numba", noise, race, likelihood, levenshtein, screen)


def triton() -> DetectionKernels:
    from wepa_kernels.triton import levenshtein, likelihood, noise, race, screen

    return DetectionKernels("triton", noise, race, likelihood, levenshtein, screen)


if TYPE_CHECKING:
    from typing import Any

    import torch

    import wepa_kernels.cpu.contexts
    import wepa_kernels.cpu.sampling
    import wepa_kernels.reference.context_likelihood
    import wepa_kernels.reference.contexts
    import wepa_kernels.reference.sampling
    import wepa_kernels.reference.vllm_noise
    import wepa_kernels.triton.sampling
    from wepa_kernels import cpu as _cpu
    from wepa_kernels import reference as _reference

    _on_host: list[Sampling[NDArray[Any]]] = [_reference.sampling, _cpu.sampling]
    _on_device: Sampling[torch.Tensor] = wepa_kernels.triton.sampling
    _contexts: list[Contexts] = [_reference.contexts, _cpu.contexts]
    _likelihoods: list[ContextLikelihood] = [_reference.context_likelihood, _cpu.context_likelihood]
    _vllm_noises: list[VllmNoise] = [_reference.vllm_noise, _cpu.vllm_noise]
