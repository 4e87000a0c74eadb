"""Calibrating the evidence of a text, or of a pool, as a whole.

Every cell of every lane has noise of its own, so their levels can be drawn with no key.
"""

import math
from collections.abc import Sequence

import numpy as np

from wepa_kernels import cpu
from wepa_kernels.layout import F64, GUESSES, U8, U32
from wepa_kernels.reference.context_proposals import WORDS
from wepa_vllm.automata.base import Automaton
from wepa_vllm.detection.common.control import Checkpoint
from wepa_vllm.detection.evidence import importance
from wepa_vllm.detection.evidence.context.combining import Combination
from wepa_vllm.detection.evidence.context.prior import Prior
from wepa_vllm.detection.expectation import components

_CELLS_AT_ONCE = 2**22  # bounds the memory


def _random_words(rng: np.random.Generator, *shape: int) -> U32:
    count = math.prod(shape)
    raw = rng.bit_generator.random_raw((count + 1) // 2)  # each has two words
    return raw.view(np.uint32)[:count].reshape(shape)


def _unrelated(expected: Prior, keys: int, rng: np.random.Generator) -> U8:
    """Levels [tokens, keys, lanes, GUESSES] under keys that have nothing to do with the text."""
    offered = expected.chain.offered
    lanes = expected.chain.seams.lanes.shape[1]
    rows = components.unrelated_rows(np.asarray(expected.weights[offered].any(axis=1)))
    words = _random_words(rng, len(rows), keys * lanes)
    cumulative = components.of_races().cumulative
    levels: U8 = cpu.context_proposals.unrelated(words, cumulative, rows, offered)
    return levels.reshape(-1, keys, lanes, GUESSES)


def proposed_log_es(
    texts: Sequence[Prior],
    combination: Combination,
    count: int,
    rng: np.random.Generator,
) -> F64:
    """log E under `count` keys in which a mark is planted as the prior describes."""
    cumulative = components.of_races().cumulative
    marked, compositions, regimes = combination.draw(count, rng)
    log_products = np.zeros((count, *combination.shares.shape))
    for expected in texts:
        text = expected.chain
        levels = _unrelated(expected, count, rng)
        keys = np.flatnonzero(rng.random(count) < marked)
        draws = np.column_stack([keys, compositions[keys], regimes[keys]])
        words = _random_words(rng, len(levels), len(keys), WORDS)
        cpu.context_proposals.plant(levels, text, cumulative, draws, words)
        log_products += combination.log_factors(cpu.context_likelihood.log_evidence(levels, text))
    return combination.log_e(log_products)


def calibrate(
    key: Automaton,
    texts: Sequence[Prior],
    combination: Combination,
    log_e: float,
    checkpoint: Checkpoint,
) -> float:
    """The calibrated log p of texts that have the evidence `log_e` together."""
    rng = importance.generator(key, np.concatenate([each.racers[:, 0] for each in texts]))
    longest = max(len(each.racers) for each in texts)
    lanes = texts[0].chain.seams.lanes.shape[1]
    at_once = max(1, _CELLS_AT_ONCE // (longest * lanes * GUESSES))
    parts = []
    for first in range(0, importance.DRAWS, at_once):
        checkpoint()
        count = min(at_once, importance.DRAWS - first)
        parts.append(proposed_log_es(texts, combination, count, rng))
    log_es = np.concatenate(parts)
    return importance.log_p(log_e, log_es, log_es.__getitem__)
