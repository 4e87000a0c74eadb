"""Multiplying the tokens' likelihood ratios, over all the answers that a text may be made of."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from wepa_kernels.interface import ContextLikelihood, DetectionKernels
from wepa_kernels.layout import F32, F64, I64, U8, U32, Flags
from wepa_vllm.automata.base import Automaton
from wepa_vllm.automata.shapes import Shape
from wepa_vllm.detection.common.backend import Backend
from wepa_vllm.detection.common.control import Checkpoint, Control
from wepa_vllm.detection.evidence import windows
from wepa_vllm.detection.evidence.context import calibration, passages, prior
from wepa_vllm.detection.evidence.context.claiming import claimed, new_claims
from wepa_vllm.detection.evidence.context.combining import ALL_MARKED, SOME_MARKED, Combination
from wepa_vllm.detection.evidence.context.compositions import OF_A_TEXT, Mix
from wepa_vllm.detection.evidence.context.states import States
from wepa_vllm.detection.evidence.interface import OtherOrder, Passage, WindowScore
from wepa_vllm.detection.text.candidates import Candidate

CELLS_PER_LANE = 512  # a token in a lane takes about as long as in this many states of a ring
_TOGETHER = 0.4  # of a long text's evidence is the product of its windows, and the rest their mean


@dataclass(frozen=True)
class Noise:
    words: U32  # [tokens, lanes, HYPOTHESES, racers]
    levels: U8  # [tokens, lanes, HYPOTHESES]

    def luck(self) -> F32:
        """[tokens, lanes] the Gumbel number of each token's own noise, in its luckiest state."""
        uniform = (self.words[..., 0].max(axis=2) + 0.5) / 2**32
        return -np.log(-np.log(uniform)).astype(np.float32)


@dataclass(frozen=True)
class Rule:
    """All that this test must know of an automaton whose states follow from the text."""

    states: Callable[[Any, Candidate], States]  # from a key's shape, and a text
    hypothesis_chances: prior.HypothesisChances
    opening: Callable[[Any], int]  # from a key's shape: the unmarked tokens that open an answer
    # From a key, `States.words`, `Prior.racers` and the cells that are offered: the noise,
    # [tokens, lanes, HYPOTHESES, racers]
    words: Callable[[DetectionKernels, Any, U32, I64, Flags], U32]

    def priors(self, shape: Shape, text: Candidate, mix: Mix) -> Iterator[tuple[int, prior.Prior]]:
        """Where each window of a text begins, and its prior. No noise is claimed yet."""
        states = self.states(shape, text)
        opening = self.opening(shape)
        for part in windows.parts(len(text.tokens)):
            chances = self.hypothesis_chances
            yield (
                part.start,
                prior.expect(shape, chances, states[part], text.part(part), mix, opening),
            )

    def noise(self, kernels: DetectionKernels, key: Automaton, expected: prior.Prior) -> Noise:
        offered = expected.passages.offered
        words = self.words(kernels, key, expected.states.words, expected.racers, offered)
        return Noise(words, kernels.context_likelihood.levels(words, expected.weights, offered))


@cache
def combination(mix: Mix, with_model: bool, is_one_text: bool) -> Combination:
    marked = ALL_MARKED if is_one_text else SOME_MARKED
    return Combination.of(marked, mix.shares, prior.regime_shares(with_model))


def log_evidence(kernels: ContextLikelihood, noise: Noise, expected: prior.Prior) -> F64:
    """[compositions, REGIMES] under one key."""
    return kernels.log_evidence(noise.levels[:, None], expected.passages)[0]


@dataclass(frozen=True)
class _Window:
    begin: int  # in the candidate's tokens
    expected: prior.Prior
    noise: Noise
    log_es: F64  # [compositions, REGIMES]


@dataclass(frozen=True)
class ContextScore:
    """Meets `interface.WindowScore`."""

    kernels: ContextLikelihood
    candidate: Candidate
    automaton: Automaton
    window: _Window
    log_e: float
    log_share: float
    checkpoint: Checkpoint

    @property
    def _combination(self) -> Combination:
        return combination(OF_A_TEXT, self.candidate.view is not None, True)

    def passages(self, least_log_e: float) -> list[Passage]:
        window = self.window
        ratios = self.kernels.ratios(window.noise.levels, window.expected.passages)
        posterior = window.log_es + np.log(self._combination.shares[0])
        found = passages.find(ratios, window.noise.luck(), posterior, window.expected)
        return [each.moved(window.begin) for each in found]

    def other_orders(self, needed_log_e: float) -> list[OtherOrder]:
        return []  # a moved sentence keeps its states

    def calibration(self) -> Callable[[], float]:
        texts = [self.window.expected]
        lanes = self.window.noise.levels.shape[1]
        arguments = self.automaton, texts, self._combination, lanes, self.log_e, self.checkpoint
        return partial(calibration.calibrate, self.kernels, *arguments)


@dataclass(frozen=True)
class _AllWindows:
    """The product of a long text's windows. It meets `interface.WindowScore` as one more."""

    candidate: Candidate
    automaton: Automaton
    log_e: float
    log_share: float
    search: Callable[[], Iterator[ContextScore]]  # scores the windows once more

    def passages(self, least_log_e: float) -> list[Passage]:
        return [
            each.weighted(window.log_share - self.log_share)
            for window in self.search()
            for each in window.passages(least_log_e)
        ]

    def other_orders(self, needed_log_e: float) -> list[OtherOrder]:
        return []

    def calibration(self) -> Callable[[], float]:
        return lambda: -self.log_e


@dataclass(frozen=True)
class _Text:
    """One candidate, being scored under keys of one shape."""

    rule: Rule
    backend: Backend
    candidate: Candidate
    control: Control

    @property
    def _windows(self) -> int:
        return len(windows.parts(len(self.candidate.tokens)))

    def _alone(self, key: Automaton, begin: int, expected: prior.Prior) -> ContextScore:
        checkpoint = self.control.checkpoint
        checkpoint()
        kernels = self.backend.kernels.context_likelihood
        noise = self.rule.noise(self.backend.kernels, key, expected)
        window = _Window(begin, expected, noise, log_evidence(kernels, noise, expected))
        alone = combination(OF_A_TEXT, self.candidate.view is not None, True)
        log_e = float(alone.log_e(alone.log_factors(window.log_es)))
        log_share = math.log((1 - _TOGETHER) / self._windows) if self._windows > 1 else 0.0
        return ContextScore(kernels, self.candidate, key, window, log_e, log_share, checkpoint)

    def _each_alone(self, key: Automaton) -> Iterator[ContextScore]:
        for begin, expected in self.rule.priors(key.shape, self.candidate, OF_A_TEXT):
            yield self._alone(key, begin, claimed(expected, new_claims()))

    def scores(self, keys: Sequence[Automaton]) -> Iterator[WindowScore]:
        kernels = self.backend.kernels
        is_long = self._windows > 1
        together = combination(OF_A_TEXT, self.candidate.view is not None, False)
        log_products = np.zeros((len(keys), *together.shares.shape))
        claims = new_claims()
        for begin, expected in self.rule.priors(keys[0].shape, self.candidate, OF_A_TEXT):
            alone = claimed(expected, new_claims())
            for key in keys:
                yield self._alone(key, begin, alone)
            if is_long:
                shared = claimed(expected, claims)
                for key, log_product in zip(keys, log_products, strict=True):
                    noise = self.rule.noise(kernels, key, shared)
                    log_es = log_evidence(kernels.context_likelihood, noise, shared)
                    log_product += together.log_factors(log_es)
            self.control.advance(len(self.candidate.tokens) // self._windows)
        if is_long:
            for key, log_e in zip(keys, together.log_e(log_products).tolist(), strict=True):
                search = partial(self._each_alone, key)
                yield _AllWindows(self.candidate, key, log_e, math.log(_TOGETHER), search)


def score(
    rule: Rule,
    backend: Backend,
    keys: Sequence[Automaton],
    candidates: Sequence[Candidate],
    control: Control,
) -> Iterator[WindowScore]:
    """Score every window of every candidate under each of `keys`, which have one shape."""
    for candidate in candidates:
        yield from _Text(rule, backend, candidate, control).scores(keys)
