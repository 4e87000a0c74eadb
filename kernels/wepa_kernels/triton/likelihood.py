"""The forward algorithm with states across lanes, rescaled at each token."""

import math

import numpy as np
import torch
import triton
import triton.language as tl

from wepa_kernels import layout
from wepa_kernels.layout import F64, U8, Alignments
from wepa_kernels.triton.runtime import SCRATCH_BYTES, device, upload

LAUNCH = {"BLOCK": 512, "num_warps": 4}
LEVELS = tl.constexpr(layout.LEVELS)
REGIMES = tl.constexpr(layout.REGIMES)
JUMP_DECAY = tl.constexpr(layout.JUMP_DECAY)
SHORT_JUMP_STATES = tl.constexpr(layout.SHORT_JUMP_STATES)
SHORT_JUMP = tl.constexpr(layout.SHORT_JUMP)
LONG_JUMP = tl.constexpr(layout.LONG_JUMP)
PAUSE = tl.constexpr(layout.PAUSE)
RESUME = tl.constexpr(layout.RESUME)
LOG_DECAY = tl.constexpr(math.log(layout.JUMP_DECAY))


@triton.jit
def _pause(
    row: tl.tensor,
    paused: tl.tensor,
    length: tl.tensor,
    chances: tl.tensor,
    row_factor: tl.tensor,
    paused_factor: tl.tensor,
    BLOCK: tl.constexpr,
) -> tl.tensor:
    """Moves weight between the two rows, which the factors bring to one scale. Gives the sum of
    what is then paused."""
    pause = tl.load(chances + PAUSE * REGIMES)
    resume = tl.load(chances + RESUME * REGIMES)
    total = tl.zeros([BLOCK], tl.float32)
    for first in range(0, length, BLOCK):
        state = first + tl.arange(0, BLOCK)
        inside = state < length
        going = tl.load(row + state, mask=inside, other=0.0) * row_factor
        waiting = tl.load(paused + state, mask=inside, other=0.0) * paused_factor
        tl.store(row + state, going * (1 - pause) + waiting * resume, mask=inside)
        waiting = going * pause + waiting * (1 - resume)
        tl.store(paused + state, waiting, mask=inside)
        total += waiting
    return tl.sum(total)


@triton.jit
def _jump(
    source: tl.tensor, target: tl.tensor, length: tl.tensor, chances: tl.tensor, BLOCK: tl.constexpr
) -> None:
    """Spread each state's weight over the states that a jump from it lands on.

    Long jumps need a decaying running sum: a plain one, of weights grown to offset the decay.
    """
    short = tl.load(chances + SHORT_JUMP * REGIMES)
    long = tl.load(chances + LONG_JUMP * REGIMES)
    lane = tl.arange(0, BLOCK)
    growth = tl.exp(lane.to(tl.float32) * -LOG_DECAY)
    carry = 0.0
    for first in range(0, length, BLOCK):
        state = first + lane
        inside = state < length
        near = tl.load(source + state - 1, mask=inside & (state > 0), other=0.0)
        grown = near * growth
        behind = (tl.cumsum(grown, axis=0) + carry) / growth
        carry = (tl.sum(grown) + carry) * tl.exp(LOG_DECAY * BLOCK)
        for step in tl.static_range(2, SHORT_JUMP_STATES + 1):
            near += tl.load(source + state - step, mask=inside & (state >= step), other=0.0)
        weight = tl.load(source + state, mask=inside) * (1 - short - long)
        weight += near * (short / SHORT_JUMP_STATES) + behind * (long * (1 - JUMP_DECAY))
        tl.store(target + state, weight, mask=inside)


@triton.jit(
    do_not_specialize=["first_job", "texts", "count", "height", "states", "reach", "line_count"]
)
def likelihood_kernel(
    levels: tl.tensor,  # uint8 [keys, height, states]
    offsets: tl.tensor,  # from here to `lines`: as in Alignments
    rows: tl.tensor,
    ratios: tl.tensor,
    moves: tl.tensor,
    starts: tl.tensor,
    jumps: tl.tensor,
    lines: tl.tensor,
    scratch: tl.tensor,  # float32 [programs, REGIMES, 3, states], zeroed
    out: tl.tensor,  # float64 [keys, line_count, count, REGIMES]
    first_job: tl.int32,
    texts: tl.int32,
    count: tl.int32,  # tokens in all texts
    height: tl.int32,
    states: tl.int32,
    reach: tl.int32,
    line_count: tl.int32,  # lines for each text
    BLOCK: tl.constexpr,
) -> None:
    """Grid: (programs, REGIMES); a program has one key, text and line."""
    job = (first_job + tl.program_id(0)).to(tl.int64)
    regime = tl.program_id(1)
    key = job // line_count // texts
    text = job // line_count % texts
    line_index = job % line_count
    line = lines + (text * line_count + line_index) * 3
    origin = tl.load(line).to(tl.int32)
    length = tl.load(line + 1).to(tl.int32)
    starting = tl.load(line + 2).to(tl.int32)
    old = scratch + (tl.program_id(0).to(tl.int64) * REGIMES + regime) * 3 * states
    new = old + states
    paused = old + 2 * states
    log_scale = tl.cast(0.0, tl.float64)
    log_sum = tl.cast(float("-inf"), tl.float64)
    log_paused_scale = log_scale
    log_paused_sum = log_sum
    for token in range(tl.load(offsets + text), tl.load(offsets + text + 1)):
        log_start = tl.log(tl.load(starts + token * REGIMES + regime)).to(tl.float64)
        log_next = tl.maximum(tl.maximum(log_sum, log_start), log_scale - 60)
        factor = tl.exp((log_scale - log_next).to(tl.float32))
        chances = jumps + token * 4 * REGIMES + regime
        if tl.load(chances + LONG_JUMP * REGIMES - regime) > 0:
            log_next = tl.maximum(log_next, log_paused_sum)
            factor = tl.exp((log_scale - log_next).to(tl.float32))
            catch_up = tl.exp(tl.minimum(log_paused_scale - log_next, 60).to(tl.float32))
            waiting = _pause(old, paused, length, chances, factor, catch_up, BLOCK)
            log_paused_scale = log_next
            log_paused_sum = log_next + tl.log(waiting).to(tl.float64)
            tl.debug_barrier()
            _jump(old, new, length, chances, BLOCK)
            tl.debug_barrier()
            old, new = new, old
            factor = tl.cast(1.0, tl.float32)
        start = tl.exp((log_start - log_next).to(tl.float32))
        log_scale = log_next
        move = moves + token * (reach + 1) * REGIMES + regime
        noise = levels + (key * height + tl.load(rows + token)) * states
        total = tl.zeros([BLOCK], tl.float32)
        for first in range(0, length, BLOCK):
            state = first + tl.arange(0, BLOCK)
            inside = state < length
            arrived = tl.where(state < starting, start, 0.0)
            for step in range(1, reach + 1):
                behind = tl.load(old + state - step, mask=inside & (state >= step), other=0.0)
                arrived += behind * (tl.load(move + step * REGIMES) * factor)
            level = tl.load(noise + (origin + state) % states).to(tl.int32)
            weight = arrived * tl.load(ratios + (token * LEVELS + level) * REGIMES + regime)
            weight += tl.load(old + state, mask=inside, other=0.0) * (tl.load(move) * factor)
            tl.store(new + state, weight, mask=inside)
            total += tl.where(inside, weight, 0.0)
        tl.debug_barrier()
        old, new = new, old
        log_sum = log_scale + tl.log(tl.sum(total)).to(tl.float64)
        tl.store(
            out + ((key * line_count + line_index) * count + token) * REGIMES + regime, log_sum
        )


def forward(levels: U8, batch: Alignments, threads: int = 1) -> F64:
    keys, height, states = levels.shape
    texts, line_count, _ = batch.lines.shape
    count, regimes = batch.starts.shape
    out = torch.empty((keys, line_count, count, regimes), dtype=torch.float64, device=device())
    prior = batch.ratios, batch.moves, batch.starts, batch.jumps, batch.lines
    inputs = [upload(array) for array in (levels, batch.offsets, batch.rows, *prior)]
    sizes = texts, count, height, states, batch.moves.shape[1] - 1, line_count
    jobs = keys * texts * line_count
    at_once = max(1, SCRATCH_BYTES // (12 * regimes * states))
    for first in range(0, jobs, at_once):
        shape = min(at_once, jobs - first), regimes, 3, states
        scratch = torch.zeros(shape, dtype=torch.float32, device=device())
        likelihood_kernel[shape[:2]](*inputs, scratch, out, first, *sizes, **LAUNCH)
    return np.logaddexp.reduce(out.cpu().numpy(), axis=-1)
