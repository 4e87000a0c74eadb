"""Multiplying the tokens' likelihood ratios, in each lane of each key."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from wepa_kernels.interface import ContextLikelihood, DetectionKernels
from wepa_kernels.layout import F32, F64, I64, U32
from wepa_vllm.automata.base import Automaton
from wepa_vllm.automata.shapes import Shape
from wepa_vllm.detection.common.backend import Backend
from wepa_vllm.detection.common.control import Control
from wepa_vllm.detection.evidence.context import calibration, passages, prior
from wepa_vllm.detection.evidence.context.restarts import restarts
from wepa_vllm.detection.evidence.context.states import States
from wepa_vllm.detection.evidence.interface import OtherOrder, Passage
from wepa_vllm.detection.text.candidates import Candidate

CELLS_PER_LANE = 512  # a token in a lane takes about as long as in this many states of a ring


@dataclass(frozen=True)
class Rule:
    """All that this test must know of an automaton whose states follow from the text."""

    states: Callable[[Any, Candidate], States]  # from a key's shape, and a text
    hypothesis_chances: prior.HypothesisChances
    # From a key, `States.words` and `Prior.racers`: the noise, [lanes, tokens, HYPOTHESES, racers]
    words: Callable[[DetectionKernels, Any, U32, I64], U32]


@dataclass(frozen=True)
class _Window:
    begin: int  # in the candidate's tokens
    log_share: float
    states: States
    expected: prior.Prior


@dataclass(frozen=True)
class ContextScore:
    """Meets `interface.WindowScore`."""

    kernels: ContextLikelihood
    candidate: Candidate
    automaton: Automaton
    window: _Window
    ratios: F32  # [lanes, tokens, REGIMES]
    log_e_by_lane: F64
    log_e: float

    @property
    def log_share(self) -> float:
        return self.window.log_share

    def passages(self, least_log_e: float) -> list[Passage]:
        begin = self.window.begin
        text = self.window.expected.passages
        found = passages.find(self.ratios, self.log_e_by_lane, text, least_log_e)
        return [Passage(begin + each.begin, begin + each.end, each.log_e) for each in found]

    def other_orders(self, needed_log_e: float) -> list[OtherOrder]:
        return []  # a moved sentence keeps its states

    def calibration(self) -> Callable[[], float]:
        return partial(
            calibration.calibrate,
            self.kernels,
            self.automaton,
            self.window.expected,
            float(self.log_e_by_lane.max()),
            lanes=len(self.ratios),
        )


def _windows(rule: Rule, shape: Shape, text: Candidate) -> Iterator[_Window]:
    for restart in restarts(text.traits):
        counted = text.part(slice(restart.begin, restart.end))
        all_states = rule.states(shape, counted)
        for part in restart.parts:
            states = all_states[part]
            expected = prior.expect(shape, rule.hypothesis_chances, states, counted.part(part))
            yield _Window(restart.begin + part.start, restart.log_share, states, expected)


def _score(
    rule: Rule, backend: Backend, key: Automaton, candidate: Candidate, window: _Window
) -> ContextScore:
    kernels = backend.kernels.context_likelihood
    expected = window.expected
    words = rule.words(backend.kernels, key, window.states.words, expected.racers)
    ratios = kernels.ratios(kernels.levels(words, expected.weights), expected.passages)
    by_lane = kernels.log_evidence(ratios, expected.passages)
    log_e = float(np.logaddexp.reduce(by_lane)) - math.log(len(by_lane))
    return ContextScore(kernels, candidate, key, window, ratios, by_lane, log_e)


def score(
    rule: Rule,
    backend: Backend,
    keys: Sequence[Automaton],
    candidates: Sequence[Candidate],
    control: Control,
) -> Iterator[ContextScore]:
    """Score every window of every candidate under each of `keys`, which have one shape."""
    for candidate in candidates:
        done = 0.0  # of the candidate's tokens, as far as the windows' shares tell
        for window in _windows(rule, keys[0].shape, candidate):
            for key in keys:
                control.checkpoint()
                yield _score(rule, backend, key, candidate, window)
            before = round(done)
            done += len(candidate.tokens) * math.exp(window.log_share)
            control.advance(round(done) - before)
