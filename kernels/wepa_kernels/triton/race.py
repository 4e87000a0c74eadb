"""The race between a token and its rivals, on the device."""

import torch
import triton
import triton.language as tl

from wepa_kernels import layout
from wepa_kernels.layout import F32, I64, U8, U32
from wepa_kernels.triton.noise import LAUNCH, token_word
from wepa_kernels.triton.runtime import device, upload

LEVELS = tl.constexpr(layout.LEVELS)
LOWEST_OCTAVE = tl.constexpr(layout.LOWEST_RACE_OCTAVE)


@triton.jit(do_not_specialize=["count", "states"])
def exponentials_kernel(
    subkeys: tl.tensor,  # int32 [keys, 4, states]
    tokens: tl.tensor,  # int64 [count]
    out: tl.tensor,  # float32 [keys, count, states]
    count: tl.int32,
    states: tl.int32,
    BLOCK: tl.constexpr,
) -> None:
    """Grid: (keys * count, blocks of states)."""
    row = tl.program_id(0).to(tl.int64)
    state = tl.program_id(1) * BLOCK + tl.arange(0, BLOCK)
    subkey = subkeys + row // count * 4 * states + tl.minimum(state, states - 1)
    word = token_word(subkey, states, tl.load(tokens + row % count))
    # Next to 1, float32 cannot hold u, so -log u is summed from 1 - u as 2 atanh(s).
    below_one = ((word ^ 0xFFFFFFFF).to(tl.float32) + 0.5) * 2.0**-32
    s = below_one / (2 - below_one)
    square = s * s
    series = s * (2 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7 + square * (2 / 9)))))
    plain = -tl.log((word.to(tl.float32) + 0.5) * 2.0**-32)
    tl.store(
        out + row * states + state, tl.where(below_one < 0.3, series, plain), mask=state < states
    )


@triton.jit(do_not_specialize=["height", "races", "rivals", "states"])
def race_kernel(
    exponentials: tl.tensor,  # float32 [keys, height, states]
    racers: tl.tensor,  # int64 [races, 1 + rivals]
    weights: tl.tensor,  # float32 [races, rivals]
    out: tl.tensor,  # uint8 [keys, races, states]
    height: tl.int32,
    races: tl.int32,
    rivals: tl.int32,
    states: tl.int32,
    BLOCK: tl.constexpr,
) -> None:
    """Grid: (keys * races, blocks of states)."""
    row = tl.program_id(0).to(tl.int64)
    race = row % races
    state = tl.program_id(1) * BLOCK + tl.arange(0, BLOCK)
    noise = exponentials + row // races * height * states + tl.minimum(state, states - 1)
    entrants = racers + race * (1 + rivals)
    speed = tl.zeros([BLOCK], tl.float32)
    for rival in range(rivals):
        time = tl.load(noise + tl.load(entrants + 1 + rival) * states)
        speed = tl.maximum(speed, tl.load(weights + race * rivals + rival) / time)
    odds = tl.load(noise + tl.load(entrants) * states) * tl.where(speed > 0, speed, 1.0)
    level = (odds.to(tl.int32, bitcast=True) >> 20) - (127 + LOWEST_OCTAVE) * 8
    level = tl.minimum(tl.maximum(level, 0), LEVELS - 1)
    tl.store(out + row * states + state, level.to(tl.uint8), mask=state < states)


def exponentials(subkeys: U32, tokens: I64, threads: int = 1) -> F32:
    keys, _, states = subkeys.shape
    out = torch.empty((keys, len(tokens), states), dtype=torch.float32, device=device())
    grid = keys * len(tokens), triton.cdiv(states, LAUNCH["BLOCK"])
    exponentials_kernel[grid](upload(subkeys), upload(tokens), out, len(tokens), states, **LAUNCH)
    return out.cpu().numpy()


def levels(exponentials: F32, racers: I64, weights: F32, threads: int = 1) -> U8:
    keys, height, states = exponentials.shape
    out = torch.empty((keys, len(racers), states), dtype=torch.uint8, device=device())
    grid = keys * len(racers), triton.cdiv(states, LAUNCH["BLOCK"])
    inputs = upload(exponentials), upload(racers), upload(weights)
    race_kernel[grid](*inputs, out, height, *weights.shape, states, **LAUNCH)
    return out.cpu().numpy()
