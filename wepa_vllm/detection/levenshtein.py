"""The paper's test: rank the text's distance to the key among its distances to null keys."""

import math
from collections.abc import Sequence

import numpy as np

from wepa_kernels.layout import F64
from wepa_vllm.detection.backend import Backend
from wepa_vllm.detection.readings import Reading
from wepa_vllm.detection.result import Detection
from wepa_vllm.key import Key, by_shape

_ENOUGH = 100  # null keys at least as close as the real one, after which p is clearly large
_FIRST_ROUND = 512
_TIE = 1e-5  # relative; a float32 near-tie counts against us


def tail_bound(z_score: float) -> float:
    """The one-sided Vysochanskij-Petunin bound, which assumes a unimodal null distribution."""
    if z_score >= 0:
        return 1.0
    spread = z_score**2 + 1
    return 4 / (9 * spread) if z_score**2 >= 5 / 3 else 4 / (3 * spread) - 1 / 3


def _rank(
    kernels: Backend, keys: list[Key], readings: list[Reading], null_keys: int
) -> tuple[float, float, float, Key]:
    """(p, z-score, distance, key) for the closest of these keys, which have one shape.

    Every key, real or null, is judged by its closest reading, so readings need no correction.
    """
    tokens = np.concatenate([reading.tokens for reading in readings])
    offsets = np.cumsum([0, *(len(reading.tokens) for reading in readings)])
    states, rule = keys[0].states, (keys[0].degree, keys[0]._kernel_bits)
    subkeys = np.stack([key._subkeys for key in keys])
    real = kernels.distances(tokens, offsets, subkeys, *rule).min(axis=0)
    distance, key = float(real.min()), keys[real.argmin()]

    # Repeatable, yet independent of the key's noise.
    seed = np.frombuffer(key._derive("null keys", tokens.astype("<i8").tobytes(), 8), "<u4")
    seeds = np.tile(seed.astype(np.uint32), (len(readings), 1))
    nulls: F64 = np.empty(0)
    closer = np.empty(0, np.int64)
    while len(nulls) < null_keys and len(closer) < _ENOUGH:
        more = range(len(nulls), min(null_keys, max(_FIRST_ROUND, 4 * len(nulls))))
        found = kernels.null_distances(tokens, offsets, seeds, more, states, *rule)
        nulls = np.concatenate([nulls, found.min(axis=0)])
        closer = np.flatnonzero(nulls <= distance + _TIE * (1 + abs(distance)))

    if len(closer) >= _ENOUGH:  # Besag and Clifford's sequential p-value
        p_value = _ENOUGH / (int(closer[_ENOUGH - 1]) + 1)
    else:
        p_value = (1 + len(closer)) / (null_keys + 1)
    spread = float(nulls.std(ddof=1)) if len(nulls) > 1 else 0.0
    z_score = (distance - float(nulls.mean())) / spread if spread > _TIE else 0.0
    return p_value, z_score, distance, key


def test(
    kernels: Backend, keys: Sequence[Key], readings: list[Reading], alpha: float, null_keys: int
) -> Detection:
    ranks = [_rank(kernels, alike, readings, null_keys) for alike in by_shape(keys)]
    p_value, z_score, distance, key = min(ranks, key=lambda rank: rank[:2])
    p_value = min(1.0, p_value * len(keys))
    return Detection(
        watermarked=p_value <= alpha,
        p_value=p_value,
        log10_p_value=math.log10(p_value),
        num_tokens=len(readings[0].tokens),
        key_id=key.id if p_value <= alpha else None,
        distance=distance,
        z_score=z_score,
        p_value_bound=min(1.0, tail_bound(z_score) * len(keys)),
    )
