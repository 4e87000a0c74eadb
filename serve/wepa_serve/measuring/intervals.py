"""Figures with their intervals, which are of 95% unless a `tail` is given."""

import math
from collections.abc import Sequence
from itertools import accumulate
from statistics import NormalDist

import numpy as np
from scipy import special

Figure = dict[str, float]  # value, low, high, and n
_TAIL = 0.025


def share(hits: Sequence[float], tail: float = _TAIL) -> Figure:
    """With Wilson's interval."""
    count = len(hits)
    value = float(np.mean(hits))
    spread = NormalDist().inv_cdf(1 - tail) ** 2 / count
    middle = (value + spread / 2) / (1 + spread)
    margin = math.sqrt(spread * value * (1 - value) + spread**2 / 4) / (1 + spread)
    low = max(0.0, middle - margin) if value else 0.0
    high = min(1.0, middle + margin) if value < 1 else 1.0
    return {"value": value, "low": low, "high": high, "n": count}


def _least_chance(hits: int, count: int) -> float:
    """The chance of a hit below which this many hits, or more, would be rarer than the tail."""
    if hits == 0:
        return 0.0
    return float(special.betaincinv(hits, count - hits + 1, _TAIL))


def exact_share(hits: int, count: int, independent: int) -> Figure:
    """With Clopper and Pearson's interval, for trials that are worth so many independent ones.

    A verdict needs this one. Wilson's often lies below a share near 1 after a single miss.
    """
    low = _least_chance(hits * independent // count, independent)
    high = 1 - _least_chance((count - hits) * independent // count, independent)
    return {"value": hits / count, "low": low, "high": high, "n": count}


def trials_to_show(least_share: float) -> int:
    """How many trials, all of them hits, lift the whole exact interval to this share."""
    return math.ceil(math.log(_TAIL) / math.log(least_share))


def median(values: Sequence[float], independent: int | None = None) -> Figure:
    """With the distribution-free interval from order statistics.

    `independent` is the number of independent values that these are worth, if it is less.
    """
    ordered = sorted(map(float, values))
    count = independent or len(ordered)
    chances = accumulate(math.comb(count, below) / 2**count for below in range(count + 1))
    rank = max(0, next(n for n, chance in enumerate(chances) if chance >= _TAIL) - 1)
    rank = rank * len(ordered) // count
    low, high = ordered[rank], ordered[-1 - rank]
    return {"value": float(np.median(ordered)), "low": low, "high": high, "n": len(ordered)}


def difference_of_shares(one: Sequence[float], other: Sequence[float], tail: float) -> Figure:
    """With Newcombe's interval, which is not empty where both shares are 0."""
    a, b = share(one, tail), share(other, tail)
    value = a["value"] - b["value"]
    low = value - math.hypot(a["value"] - a["low"], b["high"] - b["value"])
    high = value + math.hypot(a["high"] - a["value"], b["value"] - b["low"])
    return {"value": value, "low": low, "high": high, "n": min(len(one), len(other))}


def mean(values: Sequence[float], tail: float = _TAIL) -> Figure:
    """With Student's interval."""
    count = len(values)
    value = float(np.mean(values))
    error = float(np.std(values, ddof=1)) / math.sqrt(count)
    margin = error * float(special.stdtrit(count - 1, 1 - tail))
    return {"value": value, "low": value - margin, "high": value + margin, "n": count}
