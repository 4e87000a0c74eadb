"""Sampling without a sort.

A row is cut into blocks, and each block's highest logit decides whether a pass has to look at it.
Tokens rank by (logit, id); "above (level, token)" means strictly higher in that order.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wepa_kernels.cpu.noise import philox
from wepa_kernels.cpu.runtime import inlined, kernel, spread, summing_kernel
from wepa_kernels.cpu.simd import bits_of_float, float_of_bits
from wepa_kernels.layout import (
    ALL_BITS,
    F32,
    FRESH_STREAM,
    I64,
    LARGEST_LOGIT,
    START_STREAM,
    STEP_STREAM,
    U32,
)

_BLOCK = 256
_GROUPS = _BLOCK // 4  # of the tokens that share a Philox output
_MAX_GUMBEL = 22.9  # -log(-log u) for the largest u, 1 - 2^-33
_LOWEST = np.float32(np.finfo(np.float32).min)
_LN2 = math.log(2)
_EXP2 = tuple(np.float32(_LN2**n / math.factorial(n)) for n in range(6, -1, -1))


@inlined
def _flip(bits: Any) -> Any:
    """Maps a float's bits to an integer of the same order, and back."""
    return np.int32(bits ^ ((bits >> 31) & 0x7FFFFFFF))


@kernel
def _scale(row: F32, temperature: np.float32, scaled: F32, tops: F32) -> np.float32:
    """Fill `scaled` [blocks, _BLOCK] and each block's maximum; gives the row's."""
    flat = scaled.reshape(-1)
    for token in range(len(row)):
        value = row[token] if temperature == 1 else row[token] / temperature
        value += np.float32(0)  # turns -0 into 0
        flat[token] = min(value, np.float32(LARGEST_LOGIT)) if value >= _LOWEST else -np.inf
    for token in range(len(row), len(flat)):
        flat[token] = -np.inf
    top = np.float32(-np.inf)
    for block in range(len(tops)):
        highest = np.int32(-(2**31))
        for lane in range(_BLOCK):
            highest = max(highest, _flip(bits_of_float(scaled[block, lane])))
        tops[block] = float_of_bits(_flip(highest))
        top = max(top, tops[block])
    return top


@kernel
def _kth_highest(scaled: F32, tops: F32, k: int, floor: np.float32, top: np.float32) -> np.float32:
    """The highest level from `floor` up that at least k tokens reach; `floor` if none does."""
    low, high = np.int64(_flip(bits_of_float(floor))), np.int64(_flip(bits_of_float(top)))
    while low < high:
        middle = (low + high + 1) >> 1
        level = float_of_bits(_flip(np.int32(middle)))
        count = 0
        for block in range(len(tops)):
            if tops[block] >= level:
                for lane in range(_BLOCK):
                    count += scaled[block, lane] >= level
                if count > k:
                    break
        if count == k:
            return level
        low, high = (middle, high) if count > k else (low, middle - 1)
    return float_of_bits(_flip(np.int32(low)))


@summing_kernel
def _mass_above(scaled: F32, tops: F32, top: np.float32, level: np.float32, token: int) -> float:
    total = 0.0
    for block in range(len(tops)):
        if tops[block] < level:
            continue
        mass = np.float32(0)
        tied_from = np.int32(token - block * _BLOCK)
        for lane in range(_BLOCK):
            value = scaled[block, lane]
            # exp by hand, as Numba's calls libm one value at a time
            power = max((value - top) * np.float32(1 / _LN2), np.float32(-100))
            whole = np.int32(power - np.float32(0.5))
            part = power - np.float32(whole)
            series = _EXP2[0] * part + _EXP2[1]
            series = ((series * part + _EXP2[2]) * part + _EXP2[3]) * part + _EXP2[4]
            series = (series * part + _EXP2[5]) * part + _EXP2[6]
            weight = series * float_of_bits(np.int32((whole + 127) << 23))
            above = (value > level) | ((value == level) & (np.int32(lane) > tied_from))
            mass += weight if above else np.float32(0)
        total += np.float64(mass)
    return total


@kernel
def _fill(out: U32, block: int, second: int, third: int, fourth: int, k0: int, k1: int) -> None:
    """A block's words as [4, _GROUPS], flat. Most blocks never need them in token order."""
    for group in range(_GROUPS):
        a, b, c, d = philox(block * _GROUPS + group, second, third, fourth, k0, k1)
        out[group] = a
        out[_GROUPS + group] = b
        out[2 * _GROUPS + group] = c
        out[3 * _GROUPS + group] = d


@inlined
def _gumbel_bound(word: np.uint32) -> np.float32:
    """-log(-log u) <= -log(1 - u), and a float's bits are a lower bound on its logarithm."""
    rest = np.float32(np.int32(np.uint32(~word) >> 1)) + np.float32(0.25)
    log2_rest = np.float32(bits_of_float(rest)) * np.float32(2.0**-23)
    return (np.float32(127 + 31 + 0.01) - log2_rest) * np.float32(_LN2)


@kernel
def _winner_above(
    scaled: F32, tops: F32, level: np.float32, token: int, subkey: Any, request: Any, position: int
) -> int:
    drawn = np.empty(_BLOCK, np.uint32)
    fresh = np.empty(_BLOCK, np.uint32)
    words = np.empty(_BLOCK, np.uint32)
    bounds = np.empty(_BLOCK, np.float32)
    # Scores count from the top logit, so that a tiny temperature does not round the noise away.
    top = _LOWEST
    for block in range(len(tops)):
        top = max(top, tops[block])
    best = -np.inf
    winner = -1
    for block in range(len(tops)):
        if tops[block] < level or tops[block] - top + _MAX_GUMBEL < best:
            continue
        k0, k1, c2, c3 = subkey
        _fill(drawn, block, 0, c2, c3, k0, k1)
        if request.bits != ALL_BITS:
            nonce_low, nonce_high = np.int64(request.nonce_low), np.int64(request.nonce_high)
            _fill(fresh, block, position, np.int64(FRESH_STREAM), 0, nonce_low, nonce_high)
            low = np.uint32((1 << (32 - request.bits)) - 1)
            for lane in range(_BLOCK):
                drawn[lane] ^= (drawn[lane] ^ fresh[lane]) & low
        largest = np.uint32(0)
        for lane in range(_BLOCK):
            largest = max(largest, drawn[lane])
        if tops[block] - top + _gumbel_bound(largest) <= best:
            continue
        for group in range(_GROUPS):
            for word in range(4):
                words[4 * group + word] = drawn[word * _GROUPS + group]
        hopefuls = 0
        bar = np.float32(best)
        for lane in range(_BLOCK):
            bounds[lane] = scaled[block, lane] - top + _gumbel_bound(words[lane])
            hopefuls += (bounds[lane] > bar) & (scaled[block, lane] >= level)
        for lane in range(_BLOCK if hopefuls else 0):
            value = scaled[block, lane]
            candidate = block * _BLOCK + lane
            if bounds[lane] > best and (value > level or (value == level and candidate > token)):
                race = -math.log1p(-(np.uint32(~words[lane]) + 0.5) / 2.0**32)
                score = np.float64(value) - top - math.log(race)
                if score > best:
                    best = score
                    winner = candidate
    return winner


@kernel
def _state(request: Any, position: int) -> int:
    low, high = request.nonce_low, request.nonce_high
    state = (
        np.int64(philox(0, 0, START_STREAM, 0, low, high)[0]) * request.states >> 32
    ) + position
    if request.degree > 1:
        for group in range((position + 3) // 4):
            draws = philox(group, 0, STEP_STREAM, 0, low, high)
            for lane in range(min(4, position - 4 * group)):
                state += np.int64(draws[lane]) * request.degree >> 32
    return int(state % request.states)


@kernel
def _sample_row(row: F32, request: Any, position: int, subkeys: U32, index: int) -> None:
    tops = np.empty((len(row) + _BLOCK - 1) // _BLOCK, np.float32)
    scaled = np.empty((len(tops), _BLOCK), np.float32)
    top = _scale(row, request.temperature, scaled, tops)
    if top < _LOWEST:
        return
    level = max(top + request.log_min_p, _LOWEST)
    token = np.int64(-1)
    if 0 < request.top_k < len(row):
        level = _kth_highest(scaled, tops, np.int64(request.top_k), level, top)
    kept = request.top_p * _mass_above(scaled, tops, top, level, token) if request.top_p < 1 else 0
    column = -1 - index if request.lanes else request.first_state + _state(request, position)
    key = subkeys[:, column]
    subkey = np.int64(key[0]), np.int64(key[1]), np.int64(key[2]), np.int64(key[3])
    while True:
        token = _winner_above(scaled, tops, level, token, subkey, request, position)
        level = scaled[token // _BLOCK, token % _BLOCK]
        if request.top_p >= 1:
            break
        above = _mass_above(scaled, tops, top, level, token)
        if above == 0 or above < kept:
            break
    for other in range(len(row)):
        row[other] = -np.inf
    row[token] = 0


def sample(
    logits: F32,
    requests: NDArray[np.void],
    slots: I64,
    positions: I64,
    subkeys: U32,
    threads: int = 1,
) -> None:
    chosen = requests[slots]
    outputs = (positions - chosen["origin"]).tolist()

    def task(row: int) -> None:
        if slots[row] >= 0 and outputs[row] >= 0 and chosen[row]["states"]:
            _sample_row(logits[row], chosen[row], outputs[row], subkeys, row)

    spread(task, len(logits), threads)
