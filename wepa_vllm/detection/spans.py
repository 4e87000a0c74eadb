"""Where in a marked text the mark lies."""

import math
from dataclasses import dataclass, replace

import numpy as np

from wepa_kernels.layout import F64, I64, U8
from wepa_vllm.detection import prior
from wepa_vllm.detection.backend import Backend
from wepa_vllm.key import Key

_MOST = 64  # in one window, which bounds the work
_SHORTEST = 4
_SNAP = 2.5  # nats of evidence that a span gives up to reach the end of its stretch


@dataclass(frozen=True)
class Stretch:
    begin: int
    end: int
    log_e: float  # its own evidence, the search through the window included


def _extent(masses: F64) -> int:
    """How many tokens the strongest alignments cover; `masses` is [lines, tokens]."""
    curve = np.logaddexp.reduce(masses, axis=0)
    curve[-1] += _SNAP
    return int(curve.argmax()) + 1


def find(
    kernels: Backend,
    key: Key,
    noise: tuple[U8, I64],
    expected: prior.Expectation,
    masses: F64,
    least_log_e: float,
) -> list[Stretch]:
    """The strongest stretch, then any in the rest of the window that reach `least_log_e`.

    `noise` is levels [rows, states] and each token's row; `masses` the window's forward pass.
    A stretch ends where forward evidence peaks, and begins where it peaks going back from there.
    """
    used, rows = np.unique(noise[1], return_inverse=True)
    levels = noise[0][None, used]
    mirrored = np.ascontiguousarray(levels[:, :, ::-1])
    found: list[Stretch] = []
    waiting = [(0, len(rows))]
    while waiting and len(found) < _MOST:
        low, high = waiting.pop()
        if found:
            text = prior.alignments(key, [expected[low:high]], rows[low:high])
            masses = kernels.forward(levels, text)[0]
        log_e = float(prior.log_evidence(masses)) + math.log((high - low) / len(rows))
        if found and log_e < least_log_e:
            continue
        end = low + _extent(masses)
        text = prior.alignments(key, [expected[low:end][::-1]], rows[low:end][::-1].copy())
        from_end = np.zeros_like(text.starts)
        from_end[0] = text.starts[0]
        begin = end - _extent(kernels.forward(mirrored, replace(text, starts=from_end))[0])
        found.append(Stretch(begin, end, log_e))
        waiting += [(a, b) for a, b in ((low, begin), (end, high)) if b - a >= _SHORTEST]
    return found


def merge(stretches: list[Stretch]) -> list[tuple[int, int]]:
    """In order, with those that overlapping windows both found joined."""
    merged: list[tuple[int, int]] = []
    for begin, end in sorted((stretch.begin, stretch.end) for stretch in stretches):
        if merged and begin < merged[-1][1]:
            merged[-1] = merged[-1][0], max(merged[-1][1], end)
        else:
            merged.append((begin, end))
    return merged
