"""The paper's test: rank the text's distance to the key among its distances to null keys."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wepa_kernels.layout import F64
from wepa_vllm.automaton import Automaton, by_shape
from wepa_vllm.detection.backend import Backend
from wepa_vllm.detection.candidates import Candidate, TokenizedInput
from wepa_vllm.detection.options import Options
from wepa_vllm.detection.result import Detection

_ENOUGH = 100  # null keys at least as close as the real one, after which p is clearly large
_FIRST_ROUND = 512
_ROUND_CELLS = 2**29  # bounds the time between checkpoints
_TIE = 1e-5  # relative; a float32 near-tie counts against us


def tail_bound(z_score: float) -> float:
    """The one-sided Vysochanskij-Petunin bound, which assumes a unimodal null distribution."""
    if z_score >= 0:
        return 1.0
    spread = z_score**2 + 1
    return 4 / (9 * spread) if z_score**2 >= 5 / 3 else 4 / (3 * spread) - 1 / 3


@dataclass(frozen=True)
class _Rank:
    p_value: float
    z_score: float
    distance: float
    automaton: Automaton


def _rank(
    backend: Backend, automata: list[Automaton], candidates: list[Candidate], options: Options
) -> _Rank:
    """Of the closest of these keys, which have one shape.

    Every key, real or null, is judged by its closest candidate, so these need no correction.
    """
    tokens = np.concatenate([candidate.tokens for candidate in candidates])
    offsets = np.cumsum([0, *(len(candidate.tokens) for candidate in candidates)])
    states, rule = automata[0].states, (automata[0].degree, automata[0].kernel_bits)
    subkeys = np.stack([automaton.subkeys for automaton in automata])
    kernels, threads = backend.kernels.levenshtein, backend.threads
    real = kernels.distances(tokens, offsets, subkeys, *rule, threads).min(axis=0)
    distance, automaton = float(real.min()), automata[real.argmin()]

    # Repeatable, yet independent of the key's noise.
    seed = np.frombuffer(automaton.derive("null keys", tokens.astype("<i8").tobytes(), 8), "<u4")
    seeds = np.tile(seed.astype(np.uint32), (len(candidates), 1))
    nulls: F64 = np.empty(0)
    closer = np.empty(0, np.int64)
    null_keys = options.null_keys
    at_once = max(64, _ROUND_CELLS // (len(tokens) * states * automaton.degree))
    while len(nulls) < null_keys and len(closer) < _ENOUGH:
        options.checkpoint()
        size = min(at_once, max(_FIRST_ROUND, 3 * len(nulls)))
        more = range(len(nulls), min(null_keys, len(nulls) + size))
        found = kernels.null_distances(tokens, offsets, seeds, more, states, *rule, threads)
        nulls = np.concatenate([nulls, found.min(axis=0)])
        closer = np.flatnonzero(nulls <= distance + _TIE * (1 + abs(distance)))

    if len(closer) >= _ENOUGH:  # Besag and Clifford's sequential p-value
        p_value = _ENOUGH / (int(closer[_ENOUGH - 1]) + 1)
    else:
        p_value = (1 + len(closer)) / (null_keys + 1)
    spread = float(nulls.std(ddof=1)) if len(nulls) > 1 else 0.0
    z_score = (distance - float(nulls.mean())) / spread if spread > _TIE else 0.0
    return _Rank(p_value, z_score, distance, automaton)


def _test_one(
    backend: Backend, automata: Sequence[Automaton], item: TokenizedInput, options: Options
) -> Detection:
    null_keys, alpha = options.null_keys, options.alpha
    ranks = [_rank(backend, alike, item.candidates, options) for alike in by_shape(automata)]
    best = min(ranks, key=lambda rank: (rank.p_value, rank.z_score))
    p_value = min(1.0, best.p_value * len(automata))
    hopeless = len(automata) / (null_keys + 1) > alpha
    return Detection(
        watermarked=bool(p_value <= alpha),
        p_value=p_value,
        log10_p_value=math.log10(p_value),
        num_tokens=len(item.sent.tokens),
        key_id=best.automaton.id if p_value <= alpha else None,
        key_ids=[best.automaton.id] if p_value <= alpha else [],
        undone=item.likeliest.undone,
        note="no text can reach this alpha; raise null_keys" if hopeless else None,
        distance=best.distance,
        z_score=best.z_score,
        p_value_bound=min(1.0, tail_bound(best.z_score) * len(automata)),
    )


def test(
    backend: Backend, automata: Sequence[Automaton], inputs: list[TokenizedInput], options: Options
) -> list[Detection]:
    return [_test_one(backend, automata, item, options) for item in inputs]
