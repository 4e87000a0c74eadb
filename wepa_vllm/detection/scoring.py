"""The evidence E of a candidate under a key: the likelihood ratio, summed over all alignments."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from wepa_kernels.layout import F64, I64, U8
from wepa_vllm.automaton import Automaton, by_shape
from wepa_vllm.detection import prior
from wepa_vllm.detection.backend import Backend
from wepa_vllm.detection.candidates import Candidate

# A long text's E is the mean over its windows. Any 1,024 tokens lie whole in one of them.
_WINDOW, _STRIDE = 4096, 3072
_BATCH_TOKENS, _BATCH_CELLS = 2**14, 2**26  # these bound memory; a cell is a (token, state) pair


@dataclass(frozen=True)
class Window:
    """A part of a candidate that is scored in one piece, with the prior for it."""

    candidate: Candidate
    begin: int
    tokens: I64
    expected: prior.Expectation


@dataclass(frozen=True)
class WindowScore:
    """A window under one key. It holds a batch's noise, so keep only what you take from it."""

    window: Window
    automaton: Automaton
    levels: U8  # [rows, states]
    rows: I64  # [tokens] each token's row of the levels
    masses: F64  # [lines, tokens] from the forward pass
    log_e: float


def mean_evidence(log_es: Sequence[float]) -> float:
    """log E of a candidate, from that of each of its windows."""
    return float(np.logaddexp.reduce(log_es)) - math.log(len(log_es))


def _windows(candidate: Candidate) -> Iterator[Window]:
    for begin in range(0, max(1, len(candidate.tokens) - _WINDOW + _STRIDE), _STRIDE):
        part = slice(begin, begin + _WINDOW)
        tokens, view = candidate.tokens[part], candidate.view and candidate.view[part]
        yield Window(candidate, begin, tokens, prior.expect(tokens, view))


def _batches(candidates: Iterable[Candidate], states: int) -> Iterator[list[Window]]:
    """Windows in groups that share their tokens' noise."""
    batch: list[Window] = []
    room = limit = min(_BATCH_TOKENS, _BATCH_CELLS // states)
    for candidate in candidates:
        for window in _windows(candidate):
            if batch and len(window.tokens) > room:
                yield batch
                batch, room = [], limit
            batch.append(window)
            room -= len(window.tokens)
    if batch:
        yield batch


def _score_batch(
    backend: Backend, alike: Sequence[Automaton], batch: list[Window]
) -> Iterator[WindowScore]:
    distinct, rows = np.unique(np.concatenate([w.tokens for w in batch]), return_inverse=True)
    texts = prior.alignments(alike[0], [window.expected for window in batch], rows)
    at_once = max(1, _BATCH_CELLS // (len(distinct) * alike[0].states))
    for first in range(0, len(alike), at_once):
        some = alike[first : first + at_once]
        subkeys = np.stack([automaton.subkeys for automaton in some])
        levels = backend.levels(subkeys, distinct, alike[0].kernel_bits)
        all_masses = backend.forward(levels, texts)
        for index, automaton in enumerate(some):
            for window, low, high in zip(batch, texts.offsets, texts.offsets[1:], strict=False):
                masses = all_masses[index, :, low:high]
                log_e = float(prior.log_evidence(masses))
                yield WindowScore(window, automaton, levels[index], rows[low:high], masses, log_e)


def score(
    backend: Backend,
    automata: Sequence[Automaton],
    candidates: Iterable[Candidate],
    advance: Callable[[int], object],
) -> Iterator[WindowScore]:
    """Every window of every candidate under every key."""
    for batch in _batches(candidates, max(automaton.states for automaton in automata)):
        for alike in by_shape(automata):
            yield from _score_batch(backend, alike, batch)
        advance(sum(min(len(window.tokens), _STRIDE) for window in batch))
