"""The proposals of a ring's calibration: alignments drawn from the prior, with their noise levels.

The prior is the one that `likelihood.forward` sums over. Where its chances sum to less than 1, a
draw can be lost, and is then left out.
"""

import math

import numpy as np
from numpy.typing import NDArray

from wepa_kernels.layout import (
    F64,
    JUMP_DECAY,
    LONG_JUMP,
    PAUSE,
    REGIMES,
    RESUME,
    SHORT_JUMP,
    SHORT_JUMP_STATES,
    Alignments,
    Proposals,
)


class _Lost(Exception):
    pass


def _choose(chances: NDArray[np.floating], uniform: float) -> int:
    index = int(np.searchsorted(np.cumsum(chances, dtype=float), uniform, side="right"))
    if index == len(chances):
        raise _Lost
    return index


def _jump(jumps: F64, kind: float, size: float) -> tuple[int, float]:
    """How many states are skipped, and the chance of that."""
    short, long = jumps[SHORT_JUMP], jumps[LONG_JUMP]
    if kind < short:
        return 1 + int(size * SHORT_JUMP_STATES), short / SHORT_JUMP_STATES
    if kind < short + long:
        beyond = int(math.log(1 - size) / math.log(JUMP_DECAY))  # a geometric number
        return 1 + beyond, long * (1 - JUMP_DECAY) * JUMP_DECAY**beyond
    return 0, 1 - short - long


def _walk(
    text: Alignments, cumulative: F64, tokens: range, regime: int, state: int, uniforms: F64
) -> Proposals:
    """One alignment of these tokens, from this state. Its weight lacks that of its two ends."""
    states, levels = np.full((2, len(text.rows)), -1)
    log_weight = 0.0
    paused = False
    for token in tokens:
        for_pause, for_jump, for_size, for_move, for_component, for_level = uniforms[token]
        move = 1
        if token > tokens.start:
            jumps = text.jumps[token, :, regime].astype(float)
            switch = jumps[RESUME if paused else PAUSE]
            log_weight += math.log(switch if for_pause < switch else 1 - switch)
            paused ^= for_pause < switch
            if paused:
                continue
            skipped, chance = _jump(jumps, for_jump, for_size)
            move = _choose(text.moves[token, :, regime], for_move)
            log_weight += math.log(chance * text.moves[token, move, regime])
            state += skipped + move
        if state >= text.lines[0, 0, 1]:
            raise _Lost
        if move:  # else the token was put in
            component = _choose(text.mixtures[token, :, regime], for_component)
            level_chances = np.diff(cumulative[text.chosen[token, component]], prepend=0)
            states[token] = state
            levels[token] = _choose(level_chances, for_level)
            log_weight += math.log(text.ratios[token, levels[token], regime])
    if paused:
        raise _Lost
    return Proposals(states, levels, np.array(log_weight))


def propose(
    text: Alignments, ends: F64, cumulative: F64, draws: int, rng: np.random.Generator
) -> Proposals:
    """Draw alignments of one text to its first line.

    `ends` is [tokens], the chance of ending at each. `cumulative` is like `text.components`: the
    chance under each of a level up to this one.
    """
    length = len(text.rows)
    starting_states = text.lines[0, 0, 2]
    starts = text.starts.astype(float).ravel()
    firsts = np.searchsorted(np.cumsum(starts * starting_states), rng.random(draws), side="right")
    lasts = np.searchsorted(np.cumsum(ends), rng.random(draws), side="right")
    pairs = [(a, b) for a, b in zip(firsts, lasts, strict=True) if a // REGIMES <= b < length]
    first_states = rng.integers(starting_states, size=len(pairs))

    states, levels, log_weights = [], [], []
    for (start, last), state in zip(pairs, first_states, strict=True):
        first, regime = divmod(start, REGIMES)
        uniforms = rng.random((length, 6))
        try:
            walk = _walk(text, cumulative, range(first, last + 1), regime, state, uniforms)
        except _Lost:
            continue
        states.append(walk.states)
        levels.append(walk.levels)
        log_weights.append(walk.log_weights + math.log(starts[start] * ends[last]))
    return Proposals(np.array(states), np.array(levels), np.array(log_weights))
