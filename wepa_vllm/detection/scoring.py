"""The evidence E of a candidate under a key: the likelihood ratio, summed over all alignments."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from wepa_kernels.layout import F64, I64, U8
from wepa_vllm.automaton import Automaton, by_shape
from wepa_vllm.detection import prior
from wepa_vllm.detection.backend import Backend
from wepa_vllm.detection.candidates import Candidate
from wepa_vllm.detection.evidence import evidence_for
from wepa_vllm.detection.model.view import Checkpoint
from wepa_vllm.detection.options import Options

# A long text's E is the mean over its windows. Any 1,024 tokens lie whole in one of them.
_WINDOW, _STRIDE = 4096, 3072
_BATCH_TOKENS, _BATCH_BYTES = 2**14, 2**26  # these bound memory, and the time between checkpoints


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
    if len(log_es) == 1:
        return log_es[0]
    return float(np.logaddexp.reduce(log_es)) - math.log(len(log_es))


def _windows(candidate: Candidate, may_race: bool) -> Iterator[Window]:
    for begin in range(0, max(1, len(candidate.tokens) - _WINDOW + _STRIDE), _STRIDE):
        part = slice(begin, begin + _WINDOW)
        tokens, view = candidate.tokens[part], candidate.view and candidate.view[part]
        expected = prior.expect(tokens, candidate.traits[part], view, may_race)
        yield Window(candidate, begin, tokens, expected)


def _batches(candidates: Iterable[Candidate], shape: Automaton) -> Iterator[list[Window]]:
    """Windows in groups that share their tokens' noise. One with races stands alone."""
    batch: list[Window] = []
    room = limit = min(_BATCH_TOKENS, _BATCH_BYTES // shape.states)
    for candidate in candidates:
        for window in _windows(candidate, may_race=shape.bits is None):
            if window.expected.rivals:
                yield [window]
                continue
            if batch and len(window.tokens) > room:
                yield batch
                batch, room = [], limit
            batch.append(window)
            room -= len(window.tokens)
    if batch:
        yield batch


def _score_batch(
    backend: Backend, alike: Sequence[Automaton], batch: list[Window], checkpoint: Checkpoint
) -> Iterator[WindowScore]:
    tokens, expected = np.concatenate([w.tokens for w in batch]), [w.expected for w in batch]
    evidence = evidence_for(backend, tokens, expected, alike[0].kernel_bits)
    texts = prior.alignments(alike[0], expected, evidence.rows)
    size = max(evidence.bytes_per_state, len(tokens) * alike[0].degree) * alike[0].states
    at_once = max(1, _BATCH_BYTES // size)
    for first in range(0, len(alike), at_once):
        checkpoint()
        some = alike[first : first + at_once]
        levels = evidence.levels(np.stack([automaton.subkeys for automaton in some]))
        all_masses = backend.forward(levels, texts)
        for index, automaton in enumerate(some):
            for window, low, high in zip(batch, texts.offsets, texts.offsets[1:], strict=False):
                masses, rows = all_masses[index, :, low:high], evidence.rows[low:high]
                log_e = float(prior.log_evidence(masses, window.expected))
                yield WindowScore(window, automaton, levels[index], rows, masses, log_e)


def score(
    backend: Backend,
    automata: Sequence[Automaton],
    candidates: Sequence[Candidate],
    options: Options,
) -> Iterator[WindowScore]:
    """Every window of every candidate under every key."""
    shapes = by_shape(automata)
    for alike in shapes:
        for batch in _batches(candidates, alike[0]):
            yield from _score_batch(backend, alike, batch, options.checkpoint)
            options.advance(sum(min(len(w.tokens), _STRIDE) for w in batch) // len(shapes))
