"""How the time and memory of a pool, and of one joined document, grow with the text."""

import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from testbed.marking import context_key
from wepa_vllm import Detector

_POST_TOKENS = 40
_POSTS = (1000, 10_000)


def _cost(work: Callable[[], Any]) -> dict[str, float]:
    began = time.perf_counter()
    work()
    seconds = time.perf_counter() - began
    tracemalloc.start()
    work()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return {"seconds": seconds, "peak_bytes": peak}


def measure(tokens: list[int]) -> dict[str, Any]:
    """A post is cut from two places of the text, so that no two are equal."""
    detector = Detector(context_key(), threads=1)
    half = _POST_TOKENS // 2
    starts = np.random.default_rng(0).integers(len(tokens) - half, size=(max(_POSTS), 2))
    posts = [
        tokens[first : first + half] + tokens[second : second + half] for first, second in starts
    ]
    forms = {
        "pool": detector.pool,
        "joined": lambda some: detector.detect([[token for post in some for token in post]]),
    }
    results: dict[str, Any] = {}
    for name, test in forms.items():
        test(posts[: min(_POSTS)])  # loads the kernels that only some texts need
        few, many = (_cost(partial(test, posts[:count])) for count in _POSTS)
        ratios = {measure: many[measure] / few[measure] for measure in few}
        results[name] = {"few": few, "ten times": many, "ratios": ratios}
    return results
