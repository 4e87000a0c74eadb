"""The cyclic key's (EXP) detector, written from its description in Kuditipudi et al.

It aligns a block of text with an equally long block of the key, at every shift of the key, with
insertions and deletions at no cost, and takes the best.
"""

import numba
import numpy as np
from numpy.typing import NDArray


@numba.njit(cache=True, nogil=True)
def statistic(costs: NDArray[np.float32], block: int) -> float:
    """`costs` is [tokens, states]: log(1 - u)."""
    tokens, states = costs.shape
    wrapped = np.empty((tokens, states + block), np.float32)
    for token in range(tokens):
        for state in range(states + block):
            wrapped[token, state] = costs[token, state % states]
    best, row = np.inf, np.empty(block + 1, np.float32)
    for first in range(tokens - block + 1):
        for shift in range(states):
            row[:] = 0
            for token in range(first, first + block):
                diagonal = left = np.float32(0)
                cost = wrapped[token, shift:]
                for step in range(block):
                    up = row[step + 1]
                    left = min(left, min(up, diagonal + cost[step]))
                    row[step + 1], diagonal = left, up
            best = min(best, row[block])
    return best


def null_costs(tokens: list[int], states: int, rng: np.random.Generator) -> NDArray[np.float32]:
    distinct, rows = np.unique(tokens, return_inverse=True)
    return -rng.standard_exponential((len(distinct), states), np.float32)[rows]
