"""The race between a token and its rivals, in loops that LLVM vectorises."""

from typing import Any

import numpy as np

from wepa_kernels.cpu.noise import philox, token_words
from wepa_kernels.cpu.runtime import inlined, kernel, spread_rows
from wepa_kernels.cpu.simd import bits_of_float, float_of_bits
from wepa_kernels.layout import F32, I64, LEVELS, LOWEST_RACE_OCTAVE, U8, U32

_SQRT_HALF = 0x3F3504F3  # as a float's bits
f32 = np.float32


@inlined
def _exponential(word: Any) -> Any:
    """-log u, to float32's precision also where u is next to 1.

    u is split into 2^exponent * m with m near 1, and -log m = 2 atanh((1 - m) / (1 + m)).
    """
    bits = bits_of_float((f32(np.uint32(word)) + f32(0.5)) * f32(2.0**-32))
    exponent = np.int32(np.int32(bits - _SQRT_HALF) >> 23)
    below_one = f32(1) - float_of_bits(np.int32(bits - (exponent << 23)))
    below_one = (f32(np.uint32(~word)) + f32(0.5)) * f32(2.0**-32) if exponent == 0 else below_one
    s = below_one / (f32(2) - below_one)
    square = s * s
    series = f32(2 / 3) + square * (f32(2 / 5) + square * (f32(2 / 7) + square * f32(2 / 9)))
    return s * (f32(2) + square * series) - f32(exponent) * f32(0.6931471805599453)


@kernel
def _group_words(subkeys: U32, group: int, a: U32, b: U32, c: U32, d: U32) -> None:
    """The four tokens that share a Philox block."""
    k0, k1, c2, c3 = subkeys[0], subkeys[1], subkeys[2], subkeys[3]
    for s in range(len(a)):
        a[s], b[s], c[s], d[s] = philox(group, 0, c2[s], c3[s], k0[s], k1[s])


@kernel
def _exponentials(subkeys: U32, tokens: I64, out: F32) -> None:
    words = np.empty((4, subkeys.shape[1]), np.uint32)
    held = -1
    for index in range(len(tokens)):
        group = tokens[index] >> 2
        of_token = words[tokens[index] & 3]
        row = out[index]
        if group != held and index + 1 < len(tokens) and tokens[index + 1] >> 2 == group:
            _group_words(subkeys, group, words[0], words[1], words[2], words[3])
            held = group
        elif group != held:
            token_words(subkeys, tokens[index], of_token)
            held = -1
        for state in range(len(row)):
            row[state] = _exponential(of_token[state])


def exponentials(subkeys: U32, tokens: I64, threads: int = 1) -> F32:
    keys, _, states = subkeys.shape
    out = np.empty((keys, len(tokens), states), np.float32)
    spread_rows(
        lambda key, rows: _exponentials(subkeys[key], tokens[rows], out[key, rows]),
        out.shape,
        threads,
    )
    return out


@kernel
def _levels(exponentials: F32, racers: I64, weights: F32, out: U8) -> None:
    least = np.empty(exponentials.shape[1], np.float32)
    for race in range(len(racers)):
        least[:] = np.inf if weights[race].max() > 0 else 1
        for rival in range(weights.shape[1]):
            if weights[race, rival] > 0:
                noise = exponentials[racers[race, 1 + rival]]
                scale = f32(1) / weights[race, rival]
                for state in range(len(least)):
                    time = noise[state] * scale
                    least[state] = time if time < least[state] else least[state]
        of_token = exponentials[racers[race, 0]]
        row = out[race]
        for state in range(len(least)):
            # A float's exponent and top three mantissa bits are its level.
            level = (bits_of_float(of_token[state] / least[state]) >> 20) - (
                127 + LOWEST_RACE_OCTAVE
            ) * 8
            row[state] = min(max(np.int32(level), np.int32(0)), np.int32(LEVELS - 1))


def levels(exponentials: F32, racers: I64, weights: F32, threads: int = 1) -> U8:
    keys, _, states = exponentials.shape
    out = np.empty((keys, len(racers), states), np.uint8)

    def task(key: int, rows: slice) -> None:
        _levels(exponentials[key], racers[rows], weights[rows], out[key, rows])

    spread_rows(task, out.shape, threads)
    return out
