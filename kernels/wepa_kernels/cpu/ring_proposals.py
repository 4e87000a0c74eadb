"""Drawing alignments from the prior that `likelihood.forward` sums over, with their noise."""

import math

import numpy as np

from wepa_kernels.cpu.runtime import inlined, kernel
from wepa_kernels.layout import (
    COMPONENTS,
    F32,
    F64,
    I64,
    JUMP_DECAY,
    LEVELS,
    LONG_JUMP,
    PAUSE,
    REGIMES,
    RESUME,
    SHORT_JUMP,
    SHORT_JUMP_STATES,
    Alignments,
    Proposals,
)


@inlined
def _choose(chances: F32, uniform: float) -> int:
    """Draw an index with these chances, or -1 where the missing mass was hit."""
    for index in range(len(chances)):
        uniform -= chances[index]
        if uniform < 0:
            return index
    return -1


@inlined
def _jump(chances: F32, kind: float, size: float) -> tuple[int, float]:
    """How many states are skipped, and the chance of that."""
    short = float(chances[SHORT_JUMP])
    long = float(chances[LONG_JUMP])
    if kind < short:
        return 1 + int(size * SHORT_JUMP_STATES), short / SHORT_JUMP_STATES
    if kind < short + long:
        beyond = int(math.log1p(-size) / math.log(JUMP_DECAY))
        return 1 + beyond, long * (1 - JUMP_DECAY) * JUMP_DECAY**beyond
    return 0, 1 - short - long


@kernel
def _walk(
    prior: tuple[F32, ...],
    chosen: I64,
    cumulative: F64,
    path: I64,
    uniforms: F64,
    states: I64,
    levels: I64,
) -> float:
    """The log weight between the alignment's start and its end; -inf if the prior loses it."""
    components, mixtures, moves, jumps = prior
    begin = path[0]
    end = path[1]
    regime = path[2]
    state = path[3]
    line_length = path[4]
    paused = False
    log_weight = 0.0
    for token in range(begin, end + 1):
        draw = uniforms[token]
        chance = 1.0
        step = 1
        if token > begin:
            switch = float(jumps[token, RESUME if paused else PAUSE, regime])
            paused, chance = (not paused, switch) if draw[0] < switch else (paused, 1 - switch)
            if paused:
                log_weight += math.log(chance)
                continue
            skipped, jumping = _jump(jumps[token, :, regime], draw[1], draw[2])
            step = _choose(moves[token, :, regime], draw[3])
            state = state + skipped + step
            chance = chance * jumping * moves[token, step, regime]
        if step < 0 or state >= line_length:
            return -np.inf
        if step:
            component = _choose(mixtures[token, :, regime], draw[4])
            level = np.searchsorted(cumulative[chosen[token, component]], draw[5], side="right")
            if component < 0 or level == LEVELS:
                return -np.inf
            ratio = 0.0
            for index in range(COMPONENTS):
                ratio += mixtures[token, index, regime] * components[chosen[token, index], level]
            states[token] = state
            levels[token] = level
            chance = chance * ratio
        log_weight += math.log(chance)
    return -np.inf if paused else log_weight


def propose(
    text: Alignments, ends: F64, cumulative: F64, draws: int, rng: np.random.Generator
) -> Proposals:
    """Draw alignments of one text to its first line, less those that run off it or are lost.

    `ends` is [tokens], the chance of ending at each. `cumulative` is like `text.components`: the
    chance under each of a level up to this one.
    """
    length = len(text.rows)
    (_, line_length, starting) = text.lines[0, 0]
    starts = text.starts.astype(np.float64).ravel()
    start = np.searchsorted(np.cumsum(starts * starting), rng.random(draws), side="right")
    end = np.searchsorted(np.cumsum(ends), rng.random(draws), side="right")
    kept = (start // REGIMES <= end) & (end < length)
    start = start[kept]
    end = end[kept]
    first_state = rng.integers(starting, size=len(end))
    paths = np.stack(
        [start // REGIMES, end, start % REGIMES, first_state, 0 * end + line_length], axis=1
    )

    prior = text.components, text.mixtures, text.moves, text.jumps
    uniforms = rng.random((len(paths), length, 6))
    states, levels = np.full((2, len(paths), length), -1)
    walks = zip(paths, uniforms, states, levels, strict=True)
    between = np.array([_walk(prior, text.chosen, cumulative, *walk) for walk in walks])
    planted = Proposals(states, levels, between + np.log(starts[start] * ends[end]))
    return planted[between > -np.inf]
