"""Figures with their intervals, which are of 95% unless a `tail` is given."""

import math
from collections.abc import Sequence
from itertools import accumulate
from statistics import NormalDist

import numpy as np

Figure = dict[str, float]  # value, low, high, and n
_TAIL = 0.025
_HALVINGS = 40  # of the range in which a bound is sought; a light install has no SciPy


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
    enough = np.arange(hits, count + 1)
    log_factorials = np.cumsum(np.log([1, *range(1, count + 1)]))
    log_ways = log_factorials[count] - log_factorials[enough] - log_factorials[count - enough]
    low, high = 0.0, 1.0
    for _ in range(_HALVINGS):
        chance = (low + high) / 2
        terms = log_ways + enough * math.log(chance) + (count - enough) * math.log1p(-chance)
        low, high = (chance, high) if np.exp(terms).sum() < _TAIL else (low, chance)
    return low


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


def _student_quantile(tail: float, freedom: int) -> float:
    """By the Cornish-Fisher series, as a light install has no SciPy. Good to 2% from 4 degrees."""
    z = NormalDist().inv_cdf(1 - tail)
    terms = (
        (z**3 + z) / 4,
        (5 * z**5 + 16 * z**3 + 3 * z) / 96,
        (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384,
    )
    return z + sum(term / freedom**power for power, term in enumerate(terms, 1))


def mean(values: Sequence[float], tail: float = _TAIL) -> Figure:
    """With Student's interval."""
    count = len(values)
    value = float(np.mean(values))
    error = float(np.std(values, ddof=1)) / math.sqrt(count)
    margin = error * _student_quantile(tail, count - 1)
    return {"value": value, "low": value - margin, "high": value + margin, "n": count}
