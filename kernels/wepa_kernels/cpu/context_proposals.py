"""The proposals of a context key's calibration: noise levels in which a mark is planted."""

import numpy as np

from wepa_kernels.cpu.runtime import inlined, kernel
from wepa_kernels.layout import (
    COMPONENTS,
    F32,
    F64,
    GUESSES,
    I64,
    LEVELS,
    REGIMES,
    TRACKS,
    U8,
    U32,
    ContextPrior,
    Flags,
)

_GUIDE_BITS = 12
_UNIT = 2.0**-32  # of a word


@inlined
def _level_at(cumulative: F64, row: int, uniform: float) -> int:
    """The first level whose cumulative chance is above `uniform`, by a search with no branch."""
    level = 0
    for step in (128, 64, 32, 16, 8, 4, 2, 1):
        level += step * (cumulative[row, min(level + step, LEVELS) - 1] <= uniform)
    return min(level, LEVELS - 1)


@kernel
def _fill_guide(guide: U8, cumulative: F64) -> None:
    """A word's highest bits nearly always settle its level. Where they do not, put LEVELS."""
    level = 0
    for top in range(len(guide)):
        while level < LEVELS - 1 and cumulative[level] <= top / len(guide):
            level += 1
        guide[top] = level if cumulative[level] >= (top + 1) / len(guide) else LEVELS


@kernel
def unrelated(words: U32, cumulative: F64, rows: I64, offered: Flags) -> U8:
    used = np.unique(rows)
    guides = np.empty((len(used), 2**_GUIDE_BITS), np.uint8)
    for number, row in enumerate(used):
        _fill_guide(guides[number], cumulative[row])
    levels = np.zeros((len(offered), words.shape[1], GUESSES), np.uint8)
    tokens, guesses = offered.nonzero()
    for cell, row in enumerate(rows):
        guide = guides[np.searchsorted(used, row)]
        its_words = words[cell]
        its_levels = levels[tokens[cell], :, guesses[cell]]
        for column in range(len(its_words)):
            level = guide[its_words[column] >> np.uint32(32 - _GUIDE_BITS)]
            if level == LEVELS:
                level = np.uint8(_level_at(cumulative, row, its_words[column] * _UNIT))
            its_levels[column] = level
    return levels


@inlined
def _accumulate(chances: F32, sums: F64) -> None:
    """[choices, REGIMES] -> the running sums, [REGIMES, choices]"""
    for regime in range(REGIMES):
        total = 0.0
        for choice in range(len(chances)):
            total += chances[choice, regime]
            sums[regime, choice] = total


@kernel
def _plant(
    levels: U8,
    seams: tuple[F32, F32, F32, I64, F64, int],
    prior: tuple[I64, F32, F32, F64],
    draws: I64,
    words: U32,
) -> None:
    """All draws take a token together, so that they share its sums and none waits for another."""
    begins, ends, follows, tracks, up_to_lane, opening = seams
    chosen, mixtures, guesses, cumulative = prior
    lanes = np.full(len(draws), -1)
    first_marked = np.full(len(draws), -1)
    of_guesses = np.empty((TRACKS, REGIMES, GUESSES + 1))
    of_components = np.empty((REGIMES, COMPONENTS))
    for token in range(len(words)):
        _accumulate(mixtures[token], of_components)
        for each in range(TRACKS):
            _accumulate(guesses[token, each], of_guesses[each])
        for draw in range(len(draws)):
            # Unsigned indices spare Numba's test for negative ones.
            composition, regime = np.uint64(draws[draw, 1]), np.uint64(draws[draw, 2])
            if (
                token > first_marked[draw]
                and words[token, draw, 0] * _UNIT < ends[composition, token]
            ):
                lanes[draw] = -1
            if lanes[draw] < 0:
                is_first = first_marked[draw] < 0
                chance = begins[composition, token] if is_first else follows[composition, token]
                if words[token, draw, 1] * _UNIT < chance:
                    uniform = words[token, draw, 2] * _UNIT
                    lanes[draw] = (up_to_lane[composition, :-1] <= uniform).sum()
                    first_marked[draw] = token + opening if token else 0
            if lanes[draw] < 0 or token < first_marked[draw]:
                continue
            track = np.uint64(tracks[composition])
            guess = part = 0
            for choice in range(GUESSES):
                guess += of_guesses[track, regime, choice] <= words[token, draw, 3] * _UNIT
            if guess == GUESSES:
                continue
            for choice in range(COMPONENTS - 1):
                part += of_components[regime, choice] <= words[token, draw, 4] * _UNIT
            level = _level_at(cumulative, chosen[token, part], words[token, draw, 5] * _UNIT)
            levels[token, draws[draw, 0], lanes[draw], guess] = level


def plant(levels: U8, text: ContextPrior, cumulative: F64, draws: I64, words: U32) -> None:
    seams = text.seams
    up_to_lane = seams.lanes.cumsum(axis=1, dtype=float)
    chains = seams.begins, seams.ends, seams.follows, seams.tracks, up_to_lane, seams.opening
    prior = text.chosen, text.mixtures, text.guesses, cumulative
    _plant(levels, chains, prior, draws, words)
