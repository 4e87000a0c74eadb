"""Timing several ways of doing one job, taking turns, so that drift hits them all alike."""

import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any

import torch

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


def spread(values: Sequence[float]) -> dict[str, float]:
    return {
        "median": statistics.median(values),
        "min": min(values),
        "max": max(values),
        "runs": len(values),
    }


def scaled(times: dict[str, float], factor: float) -> dict[str, float]:
    return times | {name: times[name] * factor for name in ("median", "min", "max")}


def race(
    entrants: dict[str, Callable[..., Any]],
    prepare: Callable[[], tuple[Any, ...]] = tuple,
    seconds: float = 1.0,
) -> dict[str, dict[str, float]]:
    """Seconds for each entrant, called with fresh arguments from the untimed `prepare`.

    Each runs 3 to 50 times, as `seconds` allow, after a run to warm up.
    """

    def once(work: Callable[..., Any]) -> float:
        arguments = prepare()
        if DEVICE == "cuda":
            torch.cuda.synchronize()
        began = time.perf_counter()
        work(*arguments)
        if DEVICE == "cuda":
            torch.cuda.synchronize()
        return time.perf_counter() - began

    for work in entrants.values():
        once(work)
    times: dict[str, list[float]] = {name: [] for name in entrants}
    for turn in range(50):
        for name, work in entrants.items():
            if turn < 3 or sum(times[name]) < seconds:
                times[name].append(once(work))
    return {name: spread(each) for name, each in times.items()}


def ratio(times: dict[str, Any], top: str, bottom: str) -> float:
    return times[top]["median"] / times[bottom]["median"]
