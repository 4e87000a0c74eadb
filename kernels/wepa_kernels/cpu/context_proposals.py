"""The proposals of calibration: noise with a mark planted as a `ContextPrior` describes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from wepa_kernels.cpu.context_likelihood import level_of
from wepa_kernels.cpu.runtime import inlined, kernel
from wepa_kernels.layout import F32, F64, HYPOTHESES, I64, LEVELS, U8, ContextPrior


@inlined
def _pick(chances: Any, rng: Any) -> int:
    """An index with these chances. The last gets whatever they lack of 1."""
    rest = rng.random()
    for index in range(len(chances) - 1):
        rest -= chances[index]
        if rest < 0:
            return index
    return len(chances) - 1


@inlined
def _pick_at(chances: F32, token: int, regime: int, rng: Any) -> int:
    """The same for `chances[token, :, regime]`. Numba takes longer to make that slice."""
    rest = rng.random()
    index = 0
    for choice in range(chances.shape[1] - 1):
        rest -= chances[token, choice, regime]
        index += rest >= 0
    return index


@inlined
def _level_at(cumulative: F64, row: int, draw: float) -> int:
    """The first level whose cumulative chance is above `draw`, by a search with no branch."""
    level = 0
    for step in (128, 64, 32, 16, 8, 4, 2, 1):
        level += step * (cumulative[row, min(level + step, LEVELS) - 1] <= draw)
    return min(level, LEVELS - 1)


@kernel
def _unrelated(races: NDArray[np.bool_], levels: U8, rng: Any) -> None:
    for token in range(len(races)):
        for hypothesis in range(HYPOTHESES):
            odds = rng.standard_exponential()
            if races[token]:
                odds /= rng.standard_exponential()
            levels[token, hypothesis] = level_of(odds)


@kernel
def _propose(
    passage: tuple[F64, ...],
    chosen: I64,
    mixtures: F32,
    hypotheses: F32,
    cumulative: F64,
    races: NDArray[np.bool_],
    draws: int,
    rng: Any,
) -> U8:
    shares, starts, ends, pauses, resumes = passage
    levels = np.empty((draws, len(races), HYPOTHESES), np.uint8)
    kept = 0
    for _ in range(draws):
        regime = _pick(shares, rng)
        start = _pick(starts, rng)
        end = _pick(ends, rng)
        _unrelated(races, levels[kept], rng)
        paused = False
        for token in range(start, end + 1):
            switch = resumes[token, regime] if paused else pauses[token, regime]
            if token > start and switch > 0 and rng.random() < switch:
                paused = not paused
            hypothesis = HYPOTHESES if paused else _pick_at(hypotheses, token, regime, rng)
            if hypothesis < HYPOTHESES:
                row = chosen[token, _pick_at(mixtures, token, regime, rng)]
                levels[kept, token, hypothesis] = _level_at(cumulative, row, rng.random())
        if start <= end and not paused:
            kept += 1
    return levels[:kept]


def propose(
    text: ContextPrior,
    cumulative: F64,
    races: NDArray[np.bool_],
    draws: int,
    rng: np.random.Generator,
) -> U8:
    """Levels [at most `draws`, tokens, HYPOTHESES]. A draw that is no passage is left out.

    `cumulative` is [components, LEVELS], the chance of a level up to each under the real key, and
    `races` says which tokens have rivals.
    """
    passage = text.shares, text.starts, text.ends, text.pauses, text.resumes
    return _propose(
        passage, text.chosen, text.mixtures, text.hypotheses, cumulative, races, draws, rng
    )
