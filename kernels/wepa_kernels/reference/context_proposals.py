"""The proposals of a context key's calibration: noise levels in which a mark is planted.

The prior is the one that `context_likelihood.log_evidence` sums over. Where its chances sum to a
little less than 1, the last choice gets the rest.
"""

import numpy as np
from numpy.typing import NDArray

from wepa_kernels.layout import F64, HYPOTHESES, I64, U8, U32, ContextPrior

UNIFORMS = 6  # that a token of a proposal takes


def _choose(chances: NDArray[np.floating], uniform: float) -> int:
    return int(np.searchsorted(np.cumsum(chances[:-1], dtype=float), uniform, side="right"))


def unrelated(words: U32, cumulative: F64, rows: I64) -> U8:
    """The levels that random words [tokens, any] stand for.

    `cumulative` is [components, LEVELS], the chance of a level up to each. `rows` names each
    token's component.
    """
    by_token = zip(cumulative[rows, :-1], words / 2**32, strict=True)
    return np.array([np.searchsorted(*each, side="right") for each in by_token], np.uint8)


def plant(
    levels: U8,
    text: ContextPrior,
    cumulative: F64,
    key: int,
    composition: int,
    regime: int,
    uniforms: F64,
) -> None:
    """Draw a path, and plant its mark under one key of `levels` [tokens, keys, lanes, HYPOTHESES].

    `uniforms` is [tokens, UNIFORMS].
    """
    seams = text.seams
    lane = None
    first_marked = -1  # token of the latest answer
    for token, draws in enumerate(uniforms):
        for_end, for_begin, for_lane, for_hypothesis, for_component, for_level = draws
        if token > first_marked and for_end < seams.ends[composition, token]:
            lane = None
        beginning = seams.begins if first_marked < 0 else seams.follows
        if lane is None and for_begin < beginning[composition, token]:
            lane = int(for_lane * levels.shape[2])
            first_marked = token + seams.opening if token else 0
        if lane is None or token < first_marked:
            continue
        chances = text.hypotheses[token, seams.tracks[composition], :, regime]
        hypothesis = _choose(chances, for_hypothesis)
        if hypothesis < HYPOTHESES:
            row = text.chosen[token, _choose(text.mixtures[token, :, regime], for_component)]
            level = np.searchsorted(cumulative[row, :-1], for_level, side="right")
            levels[token, key, lane, hypothesis] = level
