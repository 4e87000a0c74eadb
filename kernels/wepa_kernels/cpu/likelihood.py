"""The forward algorithm with one regime in each vector lane: one load fetches all their ratios.

Weights are float32 and rescaled at each token. Whatever falls `_NEGLIGIBLE` below the row's sum is
dropped at each jump, which only lowers the evidence. In marked text the losing alignments turn
denormal even between jumps, which is slow, so those are dropped too.
"""

import math
from typing import Any

import numpy as np

from wepa_kernels.cpu.runtime import inlined, kernel, spread
from wepa_kernels.cpu.simd import flush_denormals, load, store, zero_below
from wepa_kernels.layout import (
    COMPONENTS,
    F32,
    F64,
    I64,
    JUMP_DECAY,
    JUMP_EVERY,
    REGIMES,
    U8,
    Alignments,
)

_NEGLIGIBLE = 1e-24


@inlined
def _stretch(old: F32, new: F32, at: int, levels: U8, ratios: F32, moves: F32, start: Any) -> Any:
    """One token over consecutive states, from index `at` of the rows; gives their summed weight."""
    stay = load(moves, 0, REGIMES)
    total = stay * 0.0
    if len(moves) == 4:  # degree 1: the states behind stay in registers
        one, two, three = load(moves, 1, REGIMES), load(moves, 2, REGIMES), load(moves, 3, REGIMES)
        a, b = load(old, at - 1, REGIMES), load(old, at - 2, REGIMES)
        c = load(old, at - 3, REGIMES)
        for state in range(len(levels)):
            here = load(old, at + state, REGIMES)
            arrived = a * one + (b * two + (c * three + start))
            weight = arrived * load(ratios, levels[state], REGIMES) + here * stay
            store(new, at + state, weight)
            total, a, b, c = total + weight, here, a, b
        return total
    for state in range(len(levels)):
        arrived = start
        for step in range(1, len(moves)):
            arrived = load(old, at + state - step, REGIMES) * load(moves, step, REGIMES) + arrived
        weight = arrived * load(ratios, levels[state], REGIMES)
        weight = load(old, at + state, REGIMES) * stay + weight
        store(new, at + state, weight)
        total = total + weight
    return total


@inlined
def _jump(row: F32, jumps: F32) -> None:
    chance = load(jumps, 0, REGIMES)
    remain, land, behind = chance * -1.0 + 1.0, chance * (1 - JUMP_DECAY), chance * 0.0
    for state in range(len(row)):
        weight = load(row, state, REGIMES)
        store(row, state, zero_below(weight * remain + behind * land, _NEGLIGIBLE))
        behind = behind * JUMP_DECAY + weight
        if state & 63 == 0:
            behind = zero_below(behind, _NEGLIGIBLE)


@inlined
def _mix(components: F32, mixture: F32, ratios: F32) -> None:
    """One token's table, built where it is used: it then never leaves the cache."""
    for level in range(len(ratios)):
        ratio = load(mixture, 0, REGIMES) * components[level, 0]
        for index in range(1, COMPONENTS):
            ratio = load(mixture, index, REGIMES) * components[level, index] + ratio
        store(ratios, level, ratio)


@kernel
def _forward(levels: U8, rows: I64, prior: tuple[F32, ...], line: I64, out: F64) -> None:
    mixtures, components, moves, starts, jumps = prior
    ratios = np.empty((len(components), REGIMES), np.float32)
    first, length, starting = line[0], line[1], line[2]
    states, reach = levels.shape[1], moves.shape[1] - 1
    old = np.zeros((reach + length, REGIMES), np.float32)
    new = np.zeros((reach + length, REGIMES), np.float32)
    scaled = np.empty((reach + 1, REGIMES), np.float32)
    start, sums = np.empty(REGIMES, np.float32), np.empty(REGIMES, np.float32)
    log_scale, log_sums = np.zeros(REGIMES), np.empty(REGIMES)
    for regime in range(REGIMES):
        log_sums[regime] = -np.inf

    flushed_before = flush_denormals(True)
    for token in range(len(rows)):
        for regime in range(REGIMES):
            log_start = math.log(np.float64(starts[token, regime]))
            log_next = max(log_sums[regime], log_start, log_scale[regime] - 60)
            factor = math.exp(log_scale[regime] - log_next)
            for step in range(reach + 1):
                scaled[step, regime] = moves[token, step, regime] * factor
            start[regime], log_scale[regime] = math.exp(log_start - log_next), log_next
        begun = zero_below(load(start, 0, REGIMES), _NEGLIGIBLE)
        _mix(components, mixtures[token], ratios)

        total, done = begun * 0.0, 0
        while done < length:  # stop where starts end and where the ring wraps
            state = (first + done) % states
            size = min((starting if done < starting else length) - done, states - state)
            part = levels[rows[token], state : state + size]
            fresh = begun * (1.0 if done < starting else 0.0)
            total = total + _stretch(old, new, reach + done, part, ratios, scaled, fresh)
            done += size
        if (token + 1) % JUMP_EVERY == 0:
            _jump(new, jumps)
        old, new = new, old

        store(sums, 0, total)
        highest, mass = -1e300, 0.0
        for regime in range(REGIMES):
            log_sums[regime] = log_scale[regime] + math.log(np.float64(sums[regime]))
            highest = max(highest, log_sums[regime])
        for regime in range(REGIMES):
            mass += math.exp(log_sums[regime] - highest)
        out[token] = highest + math.log(mass)
    flush_denormals(flushed_before)


def forward(levels: U8, batch: Alignments, threads: int = 1) -> F64:
    texts, lines, _ = batch.lines.shape
    out = np.empty((len(levels), lines, len(batch.rows)))

    def task(number: int) -> None:
        rest, line = divmod(number, lines)
        key, text = divmod(rest, texts)
        part = slice(batch.offsets[text], batch.offsets[text + 1])
        prior = (
            batch.mixtures[part],
            batch.components,
            batch.moves[part],
            batch.starts[part],
            batch.jumps,
        )
        _forward(
            levels[key], batch.rows[part], prior, batch.lines[text, line], out[key, line, part]
        )

    spread(task, len(levels) * texts * lines, threads)
    return out
