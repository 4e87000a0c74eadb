"""The proposals of a context key's calibration: noise levels in which a mark is planted.

The prior is the one that `context_likelihood.log_evidence` sums over. Where its chances sum to a
little less than 1, the last choice gets the rest.
"""

import numpy as np
from numpy.typing import NDArray

from wepa_kernels.layout import F64, GUESSES, I64, U8, U32, ContextPrior, Flags

WORDS = 6  # random ones, that a token of a proposal takes


def _choose(chances: NDArray[np.floating], uniform: float) -> int:
    return int(np.searchsorted(np.cumsum(chances[:-1], dtype=float), uniform, side="right"))


def unrelated(words: U32, cumulative: F64, rows: I64, offered: Flags) -> U8:
    """The levels [tokens, any, GUESSES] that random words [offered cells, any] stand for.

    `cumulative` is [components, LEVELS], the chance of a level up to each. `rows` names each
    offered cell's component.
    """
    levels = np.zeros((len(offered), words.shape[1], GUESSES), np.uint8)
    for token, guess, row, its_words in zip(*offered.nonzero(), rows, words, strict=True):
        uniforms = its_words / 2**32
        levels[token, :, guess] = np.searchsorted(cumulative[row, :-1], uniforms, side="right")
    return levels


def _plant_one(
    levels: U8, text: ContextPrior, cumulative: F64, composition: int, regime: int, words: U32
) -> None:
    seams = text.seams
    lane = None
    first_marked = -1  # token of the latest answer
    for token, uniforms in enumerate(words / 2**32):
        for_end, for_begin, for_lane, for_guess, for_component, for_level = uniforms
        if token > first_marked and for_end < seams.ends[composition, token]:
            lane = None
        beginning = seams.begins if first_marked < 0 else seams.follows
        if lane is None and for_begin < beginning[composition, token]:
            lane = _choose(seams.lanes[composition], for_lane)
            first_marked = token + seams.opening if token else 0
        if lane is None or token < first_marked:
            continue
        chances = text.guesses[token, seams.tracks[composition], :, regime]
        guess = _choose(chances, for_guess)
        if guess < GUESSES:
            row = text.chosen[token, _choose(text.mixtures[token, :, regime], for_component)]
            level = np.searchsorted(cumulative[row, :-1], for_level, side="right")
            levels[token, lane, guess] = level


def plant(levels: U8, text: ContextPrior, cumulative: F64, draws: I64, words: U32) -> None:
    """Draw paths, and plant their marks in `levels` [tokens, keys, lanes, GUESSES].

    Each row of `draws` names a key, a composition and a regime. `words` is [tokens, draws, WORDS].
    """
    for number, (key, composition, regime) in enumerate(draws):
        _plant_one(levels[:, key], text, cumulative, composition, regime, words[:, number])
