"""The forward algorithm with one regime in each vector lane: one load fetches all their ratios.

Weights are float32, and a line's are rescaled when their sum leaves `_RANGE`. Whatever falls below
`_NEGLIGIBLE` is dropped at each jump, which only lowers the evidence. In marked text the losing
alignments turn denormal even between jumps, which is slow, so those are dropped too.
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
    LEVELS,
    LONG_JUMP,
    PAUSE,
    REGIMES,
    RESUME,
    SHORT_JUMP,
    SHORT_JUMP_STATES,
    U8,
    Alignments,
)

assert SHORT_JUMP_STATES == 4  # `_jump` keeps that many states in registers
_NEGLIGIBLE = 1e-26
_RANGE = 1e-4, 1e8
_STATES_PER_TASK = 6000  # keys with short lines share a token's table, and still fit the cache


@inlined
def _stretch(row: F32, at: int, levels: U8, ratios: F32, moves: F32, start: Any) -> Any:
    """One token over consecutive states, from index `at` of the row; gives their summed weight.

    It runs backwards, so that each state still finds the old weights behind it.
    """
    stay = load(moves, 0, REGIMES)
    total = other = stay * 0.0  # two sums, so that neither waits for the last addition
    last = len(levels) - 1
    if len(moves) == 4:  # degree 1: the states behind stay in registers
        one = load(moves, 1, REGIMES)
        two = load(moves, 2, REGIMES)
        three = load(moves, 3, REGIMES)
        here = load(row, at + last, REGIMES)
        a = load(row, at + last - 1, REGIMES)
        b = load(row, at + last - 2, REGIMES)
        for state in range(last, -1, -1):
            c = load(row, at + state - 3, REGIMES)
            arrived = a * one + (b * two + (c * three + start))
            weight = arrived * load(ratios, levels[np.uint64(state)], REGIMES) + here * stay
            store(row, at + state, weight)
            total, other = other, total + weight
            here, a, b = a, b, c
        return total + other
    for state in range(last, -1, -1):
        arrived = start
        for step in range(1, len(moves)):
            arrived = load(row, at + state - step, REGIMES) * load(moves, step, REGIMES) + arrived
        weight = arrived * load(ratios, levels[state], REGIMES)
        weight = load(row, at + state, REGIMES) * stay + weight
        store(row, at + state, weight)
        total = total + weight
    return total


@inlined
def _token(row: F32, levels: U8, line: I64, ratios: F32, moves: F32, start: Any) -> Any:
    """One token over a line, in stretches that end where the starts do and where the ring wraps."""
    first = line[0]
    left = line[1]
    starting = line[2]
    total = start * 0.0
    while left:
        end = (first + left - 1) % len(levels) + 1
        size = min(left - starting if left > starting else left, end)
        fresh = start * (0.0 if left > starting else 1.0)
        left -= size
        total = total + _stretch(
            row, len(moves) - 1 + left, levels[end - size : end], ratios, moves, fresh
        )
    return total


@inlined
def _pause(row: F32, paused: F32, chances: F32) -> Any:
    """Move weight between the running and the paused alignments; gives the sum of the paused."""
    pause = load(chances, PAUSE, REGIMES)
    resume = load(chances, RESUME, REGIMES)
    go_on = pause * -1.0 + 1.0
    wait = resume * -1.0 + 1.0
    total = pause * 0.0
    for state in range(len(row)):
        going = load(row, state, REGIMES)
        waiting = load(paused, state, REGIMES)
        store(row, state, going * go_on + waiting * resume)
        waiting = going * pause + waiting * wait
        store(paused, state, waiting)
        total = total + waiting
    return total


@inlined
def _jump(row: F32, chances: F32) -> None:
    """Spread each state's weight over the states that a jump from it lands on."""
    short = load(chances, SHORT_JUMP, REGIMES)
    long = load(chances, LONG_JUMP, REGIMES)
    remain = (short + long) * -1.0 + 1.0
    near = short * (1 / SHORT_JUMP_STATES)
    far = long * (1 - JUMP_DECAY)
    behind = last = pair = older_pair = oldest_pair = short * 0.0
    for state in range(len(row)):
        weight = load(row, state, REGIMES)
        landed = (pair + oldest_pair) * near + behind * far
        store(row, state, zero_below(weight * remain + landed, _NEGLIGIBLE))
        behind = behind * JUMP_DECAY + weight
        pair, older_pair, oldest_pair = weight + last, pair, older_pair
        last = weight


@inlined
def _mix(components: F32, chosen: I64, mixture: F32, ratios: F32) -> None:
    """One token's table, built where it is used: it then never leaves the cache."""
    for level in range(LEVELS):
        ratio = load(mixture, 0, REGIMES) * components[np.uint64(chosen[0]), level]
        for index in range(1, COMPONENTS):
            ratio = (
                load(mixture, index, REGIMES) * components[np.uint64(chosen[index]), level] + ratio
            )
        store(ratios, level, ratio)


@kernel
def _rescale(rows: F32, sums: F32, log_scale: F64, shrink: F32, relative: F64) -> None:
    """Bring each regime's sums near 1. `shrink` and `relative` follow from the new `log_scale`."""
    for regime in range(REGIMES):
        size = max(sums[0, regime], sums[1, regime], _NEGLIGIBLE)
        change = max(math.log(size), -log_scale[regime])
        log_scale[regime] += change
        shrink[regime] = math.exp(-change)
    factor = load(shrink, 0, REGIMES)
    for index in range(rows.size // REGIMES):
        store(rows, index, load(rows, index, REGIMES) * factor)
    for index in range(len(sums)):
        store(sums, index, load(sums, index, REGIMES) * factor)
    for regime in range(REGIMES):
        shrink[regime] = math.exp(-log_scale[regime])
        relative[regime] = math.exp(log_scale[regime] - log_scale.max())


@kernel
def _forward(
    levels: U8, rows: I64, chosen: I64, prior: tuple[F32, ...], lines: I64, out: F64
) -> None:
    """Run one text through each job, which is one key on one line; `out` is [jobs, tokens]."""
    components, mixtures, moves, starts, jumps = prior
    jobs = len(out)
    width = moves.shape[1] - 1 + lines[:, 1].max()
    ratios = np.empty((LEVELS, REGIMES), np.float32)
    weights = np.zeros((jobs, 2, width, REGIMES), np.float32)  # under way, and paused
    sums = np.zeros((jobs, 2, REGIMES), np.float32)
    log_scale = np.zeros((jobs, REGIMES))
    relative = np.ones((jobs, REGIMES))
    shrink = np.ones((jobs, REGIMES), np.float32)
    log_top = np.zeros(jobs)

    flushed_before = flush_denormals(True)
    for token in range(len(rows)):
        _mix(components, chosen[token], mixtures[token], ratios)
        for job in range(jobs):
            key, line = divmod(job, len(lines))
            used = moves.shape[1] - 1 + lines[line, 1]
            row = weights[job, 0, :used]
            if jumps[token, RESUME, 0] or jumps[token, PAUSE, 0]:
                store(sums, 2 * job + 1, _pause(row, weights[job, 1], jumps[token]))
            if jumps[token, LONG_JUMP, 0]:
                _jump(row, jumps[token])
            start = zero_below(
                load(starts, token, REGIMES) * load(shrink, job, REGIMES), _NEGLIGIBLE
            )
            noise = levels[key, rows[token]]
            store(sums, 2 * job, _token(row, noise, lines[line], ratios, moves[token], start))

            mass = 1e-300
            in_range = True
            for regime in range(REGIMES):
                mass += sums[job, 0, regime] * relative[job, regime]
                size = max(sums[job, 0, regime], sums[job, 1, regime])
                in_range &= size < _RANGE[1] and (size > _RANGE[0] or log_scale[job, regime] == 0)
            out[job, token] = log_top[job] + math.log(mass)
            if not in_range:
                _rescale(weights[job], sums[job], log_scale[job], shrink[job], relative[job])
                log_top[job] = log_scale[job].max()
    flush_denormals(flushed_before)


def forward(levels: U8, batch: Alignments, threads: int = 1) -> F64:
    texts, lines, _ = batch.lines.shape
    out = np.empty((len(levels), lines, len(batch.rows)))
    at_once = max(1, _STATES_PER_TASK // (lines * int(batch.lines[:, :, 1].max())))
    # Vector loads take the arrays for flat.
    prior = list(
        map(np.ascontiguousarray, (batch.mixtures, batch.moves, batch.starts, batch.jumps))
    )

    def task(number: int) -> None:
        group, text = divmod(number, texts)
        keys = slice(group * at_once, (group + 1) * at_once)
        part = slice(batch.offsets[text], batch.offsets[text + 1])
        found = np.empty((len(levels[keys]) * lines, part.stop - part.start))
        arrays = batch.rows[part], batch.chosen[part], (batch.components, *(a[part] for a in prior))
        _forward(levels[keys], *arrays, batch.lines[text], found)
        out[keys, :, part] = found.reshape(-1, lines, found.shape[1])

    spread(task, -(-len(levels) // at_once) * texts, threads)
    return out
