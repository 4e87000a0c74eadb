"""The paper's Algorithm 2 as a plain loop: a judge of our distance, and a baseline for speed."""

import numba
import numpy as np
from numpy.typing import NDArray

from wepa_kernels.layout import INSERTION_COST


@numba.njit(cache=True)
def algorithm_2(costs: NDArray[np.float32], rows: NDArray[np.int64], degree: int) -> float:
    """As printed, except that it returns the minimum of the last row and not the one before."""
    states = costs.shape[1]
    new, old = np.zeros(states, np.float32), np.zeros(states, np.float32)
    for row in rows:
        for state in range(states):
            new[state] = old[state]
            for source in range(state - degree, state):  # negative indices wrap round the ring
                new[state] = min(new[state], old[source] + costs[row, state])
        best = np.argmin(new)
        for first, last in ((best + 1, states), (0, best)):
            for state in range(first, last):
                for source in range(state - degree, state):
                    new[state] = min(new[state], new[source] + np.float32(INSERTION_COST))
        new, old = old, new
    return old.min()
