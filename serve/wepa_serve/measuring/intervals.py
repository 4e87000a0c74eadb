"""Figures with their 95% intervals."""

import math
from collections.abc import Sequence
from itertools import accumulate
from statistics import NormalDist

import numpy as np

Figure = dict[str, float]  # value, low, high, and n
_TAIL = 0.025


def share(hits: Sequence[bool]) -> Figure:
    """With Wilson's interval."""
    count = len(hits)
    value = float(np.mean(hits))
    spread = NormalDist().inv_cdf(1 - _TAIL) ** 2 / count
    middle = (value + spread / 2) / (1 + spread)
    margin = math.sqrt(spread * value * (1 - value) + spread**2 / 4) / (1 + spread)
    low = max(0.0, middle - margin) if value else 0.0
    high = min(1.0, middle + margin) if value < 1 else 1.0
    return {"value": value, "low": low, "high": high, "n": count}


def median(values: Sequence[float]) -> Figure:
    """With the distribution-free interval from order statistics."""
    ordered = sorted(map(float, values))
    count = len(ordered)
    chances = accumulate(math.comb(count, below) / 2**count for below in range(count + 1))
    rank = max(0, next(n for n, chance in enumerate(chances) if chance >= _TAIL) - 1)
    low, high = ordered[rank], ordered[-1 - rank]
    return {"value": float(np.median(ordered)), "low": low, "high": high, "n": count}
