"""The proposals of a context key's calibration: noise levels in which a mark is planted."""

import numpy as np

from wepa_kernels.cpu.runtime import inlined, kernel
from wepa_kernels.layout import F32, F64, HYPOTHESES, I64, LEVELS, U8, U32, ContextPrior

_GUIDE_BITS = 12


@inlined
def _choose(chances: F32, first: int, count: int, regime: int, uniform: float) -> int:
    """An index with the chances in `count` rows from `first` on. Numba is slow to make a slice."""
    index = 0
    for row in range(first, first + count - 1):
        uniform -= chances[row, regime]
        index += uniform >= 0
    return index


@inlined
def _level_at(cumulative: F64, row: int, uniform: float) -> int:
    """The first level whose cumulative chance is above `uniform`, by a search with no branch."""
    level = 0
    for step in (128, 64, 32, 16, 8, 4, 2, 1):
        level += step * (cumulative[row, min(level + step, LEVELS) - 1] <= uniform)
    return min(level, LEVELS - 1)


@kernel
def _unrelated(words: U32, cumulative: F64, rows: I64) -> U8:
    # A word's highest bits nearly always settle its level. Where they do not, the guide has LEVELS.
    guides = np.empty((len(cumulative), 2**_GUIDE_BITS), np.uint8)
    for row, top in np.ndindex(guides.shape):
        lowest = _level_at(cumulative, row, top / 2**_GUIDE_BITS)
        is_settled = cumulative[row, lowest] >= (top + 1) / 2**_GUIDE_BITS
        guides[row, top] = lowest if is_settled else LEVELS
    levels = np.empty(words.shape, np.uint8)
    for token in range(len(words)):
        row = rows[token]
        for cell in range(words.shape[1]):
            level = guides[row, words[token, cell] >> (32 - _GUIDE_BITS)]
            if level == LEVELS:
                level = np.uint8(_level_at(cumulative, row, words[token, cell] / 2**32))
            levels[token, cell] = level
    return levels


def unrelated(words: U32, cumulative: F64, rows: I64) -> U8:
    used, places = np.unique(rows, return_inverse=True)
    return _unrelated(words, cumulative[used], places)


@kernel
def _plant(
    levels: U8,
    seams: tuple[F32, F32, F32, int, int],
    prior: tuple[I64, F32, F32, F64],
    key: int,
    regime: int,
    uniforms: F64,
) -> None:
    begins, ends, follows, track, opening = seams
    chosen, mixtures, hypotheses, cumulative = prior
    of_hypotheses = hypotheses.reshape(-1, hypotheses.shape[3])
    of_components = mixtures.reshape(-1, mixtures.shape[2])
    components = mixtures.shape[1]
    lane = -1
    first_marked = -1
    for token in range(len(uniforms)):
        if token > first_marked and uniforms[token, 0] < ends[token]:
            lane = -1
        if lane < 0 and uniforms[token, 1] < (
            begins[token] if first_marked < 0 else follows[token]
        ):
            lane = int(uniforms[token, 2] * levels.shape[2])
            first_marked = token + opening if token else 0
        if lane < 0 or token < first_marked:
            continue
        first = (token * hypotheses.shape[1] + track) * (HYPOTHESES + 1)
        hypothesis = _choose(of_hypotheses, first, HYPOTHESES + 1, regime, uniforms[token, 3])
        if hypothesis < HYPOTHESES:
            part = _choose(
                of_components, token * components, components, regime, uniforms[token, 4]
            )
            level = _level_at(cumulative, chosen[token, part], uniforms[token, 5])
            levels[token, key, lane, hypothesis] = level


def plant(
    levels: U8,
    text: ContextPrior,
    cumulative: F64,
    key: int,
    composition: int,
    regime: int,
    uniforms: F64,
) -> None:
    seams = text.seams
    chances = seams.begins[composition], seams.ends[composition], seams.follows[composition]
    of_composition = *chances, seams.tracks[composition], seams.opening
    prior = text.chosen, text.mixtures, text.hypotheses, cumulative
    _plant(levels, of_composition, prior, key, regime, uniforms)
