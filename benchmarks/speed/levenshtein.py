"""The paper's test at the size of its table, beside plain loops."""

from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from benchmarks.evaluation import cyclic_key
from benchmarks.speed.timing import DEVICE, race, scaled
from wepa_kernels import usable_cores
from wepa_kernels.layout import INSERTION_COST
from wepa_vllm.automaton import Automaton
from wepa_vllm.detection.backend import Backend

STATES, NULL_KEYS = 256, 10_000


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


def _scalar(tokens: NDArray[np.int64], degree: int, bits: int | None, keys: int) -> None:
    distinct, rows = np.unique(tokens, return_inverse=True)
    rng = np.random.default_rng(0)
    for _ in range(keys):
        noise = rng.random((len(distinct), STATES), np.float32)
        noise = np.floor(noise * 2**bits) / 2**bits if bits else noise
        algorithm_2(np.log(1 - noise), rows, degree)


def measure(tokens: list[int]) -> dict[str, Any]:
    """Times are for all null keys; the slow entrants run a few and are scaled up."""
    threads, text = usable_cores(), np.array(tokens[:256])
    kernels = Backend.load(DEVICE, threads).kernels.levenshtein
    offsets, seeds = np.array([0, len(text)]), np.ones((1, 2), np.uint32)
    costs = cyclic_key.null_costs(tokens[:256], STATES, np.random.default_rng(0))

    def ours(key: Automaton) -> None:
        rule = key.degree, key.kernel_bits, threads
        kernels.distances(text, offsets, key.subkeys[None], *rule)
        kernels.null_distances(text, offsets, seeds, range(NULL_KEYS), STATES, *rule)

    results = {}
    for name, degree, bits in (("degree 1", 1, None), ("degree 2", 2, None), ("6 bits", 1, 6)):
        key = Automaton(bytes(32), STATES, degree, bits)
        entrants = {
            "wepa": (NULL_KEYS, lambda key=key: ours(key)),
            "scalar": (500, lambda key=key: _scalar(text, key.degree, key.bits, 500)),
        }
        if name == "degree 1":
            entrants["exp, one block of 256"] = 1, lambda: cyclic_key.statistic(costs, 256)
            entrants["exp, blocks of 64"] = 1, lambda: cyclic_key.statistic(costs, 64)
        times = race({each: work for each, (_, work) in entrants.items()}, seconds=3)
        for each, (keys, _) in entrants.items():
            times[each] = scaled(times[each], NULL_KEYS / keys)
            times[each]["times_ours"] = times[each]["median"] / times["wepa"]["median"]
        results[name] = times
    return results
