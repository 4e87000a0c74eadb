"""The paper's test at the size of its table, beside plain loops."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from benchmarks.evaluation import cyclic_key
from benchmarks.speed.timing import DEVICE, race, scaled
from testbed.algorithm_2 import algorithm_2
from wepa_kernels import usable_cores
from wepa_vllm.automata.ring import Ring
from wepa_vllm.automata.shapes import RingShape
from wepa_vllm.detection.common.backend import Backend

STATES, NULL_KEYS = 256, 10_000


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

    def ours(key: Ring) -> None:
        rule = key.shape.degree, key.shape.kernel_bits, threads
        kernels.distances(text, offsets, key.subkeys[None], *rule)
        kernels.null_distances(text, offsets, seeds, range(NULL_KEYS), STATES, *rule)

    results = {}
    for name, degree, bits in (("degree 1", 1, None), ("degree 2", 2, None), ("6 bits", 1, 6)):
        key = Ring(bytes(32), RingShape(STATES, degree, bits))
        entrants = {
            "wepa": (NULL_KEYS, lambda key=key: ours(key)),
            "scalar": (500, lambda key=key: _scalar(text, key.shape.degree, key.shape.bits, 500)),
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
