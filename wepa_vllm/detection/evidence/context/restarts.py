"""Where the count of contexts may have begun.

A token's state depends on all of its answer so far. If other text stands before the answer, the
detector finds contexts used up that the sampler did not. So besides reading a text from its start,
it begins afresh every so often, and each such reading is a window with a share of its own.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from wepa_vllm.detection.evidence import windows
from wepa_vllm.detection.text.traits import Boundary, Traits, boundaries

# Tokens between fresh starts. That many of other text use up few of an answer's contexts.
_STRIDE = 256
_SIZE = 2 * _STRIDE
_LEAST_SIZE = _STRIDE // 4
_FRESH_SHARE = 0.2  # of a text's evidence, for all its fresh starts together


@dataclass(frozen=True)
class Restart:
    begin: int  # the count of contexts begins at this token,
    end: int
    parts: list[slice]  # and these windows, counted from there, are scored
    log_share: float  # of each window


def _fresh_starts(traits: Traits) -> list[int]:
    """About every _STRIDE tokens, and at the start of a line if one lies shortly before."""
    marks = range(_STRIDE, len(traits) - _LEAST_SIZE, _STRIDE)
    lines = np.flatnonzero(boundaries(traits) == Boundary.LINE) if marks else np.empty(0)
    starts = []
    for mark in marks:
        low, high = np.searchsorted(lines, [mark - _STRIDE // 2, mark], side="right")
        starts.append(int(lines[high - 1]) if high > low else mark)
    return starts


def restarts(traits: Traits) -> Iterator[Restart]:
    starts = _fresh_starts(traits)
    parts = windows.parts(len(traits))
    share = 1 - _FRESH_SHARE if starts else 1
    yield Restart(0, len(traits), parts, math.log(share / len(parts)))
    for start in starts:
        yield Restart(start, start + _SIZE, [slice(0, _SIZE)], math.log(_FRESH_SHARE / len(starts)))
