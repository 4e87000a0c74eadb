"""The Levenshtein DP with one key in each vector lane, so that its serial scan costs nothing."""

import math
from typing import Any

import numpy as np

from wepa_kernels.cpu.noise import philox, token_words
from wepa_kernels.cpu.runtime import inlined, kernel, spread
from wepa_kernels.cpu.simd import (
    any_less,
    bits_of_float,
    float_of_bits,
    load,
    minimum,
    signed_to_float,
    store,
)
from wepa_kernels.layout import ALL_BITS, F32, F64, I64, INSERTION_COST, NULL_STREAM, U32
from wepa_kernels.reference.noise import keyed_mask

_LANES = 16
_GROUPS_PER_TASK = 4
_LN2 = math.log(2)
_SQRT_HALF = 0x3F3504F3  # as float32 bits
# log(1 + x) / x on [sqrt(1/2) - 1, sqrt(2) - 1], lowest power first; log is off by under 4e-6.
_C0, _C1, _C2, _C3, _C4, _C5 = (
    np.polynomial.Chebyshev.interpolate(lambda x: np.log1p(x) / x, 5, [0.5**0.5 - 1, 2**0.5 - 1])
    .convert(kind=np.polynomial.Polynomial)
    .coef
)


@inlined
def _cost(words: Any, fresh_mask: int, half_step: float) -> Any:
    """log(1 - u), from the top 31 bits: vector units convert only signed integers."""
    rest = signed_to_float(((words ^ -1) | fresh_mask) >> 1) + half_step
    bits = bits_of_float(rest) + (0x3F800000 - _SQRT_HALF)
    x = float_of_bits((bits & 0x7FFFFF) + _SQRT_HALF) + -1.0
    square = x * x
    series = ((x * _C5 + _C4) * square + (x * _C3 + _C2)) * square + (x * _C1 + _C0)
    return series * x + signed_to_float((bits >> 23) + -(127 + 31)) * _LN2


@inlined
def _least(row: F32, last: int, count: int) -> Any:
    least = load(row, last, _LANES)
    for back in range(1, count):
        least = minimum(least, load(row, last - back, _LANES))
    return least


@kernel
def _advance(old: F32, new: F32, words: U32, degree: int, mask: int, half_step: float) -> None:
    """One token. A row is [degree + states, _LANES]: the ring's last states stand before it too."""
    states = len(words)
    for state in range(degree):
        store(new, state, load(old, state, _LANES))  # an upper bound, until the ring closes
    for state in range(states):
        at = degree + state
        cost = _cost(load(words, state, _LANES), mask, half_step)
        best = minimum(load(old, at, _LANES), _least(old, at - 1, degree) + cost)
        store(new, at, minimum(best, _least(new, at - 1, degree) + INSERTION_COST))
    # Carry skipped states across the seam, until `degree` states in a row gain nothing.
    for state in range(degree):
        store(new, state, load(new, states + state, _LANES))
    settled = 0
    for at in range(degree, degree + states):
        skipped, known = _least(new, at - 1, degree) + INSERTION_COST, load(new, at, _LANES)
        store(new, at, minimum(known, skipped))
        settled = 0 if any_less(skipped, known) else settled + 1
        if settled == degree:
            break
    for state in range(degree):
        store(new, state, load(new, states + state, _LANES))


@kernel
def _null_words(token: int, seed: U32, first_key: int, generator: U32, words: U32) -> None:
    for lane in range(_LANES):
        start = philox(token, first_key + lane, NULL_STREAM, 0, seed[0], seed[1])
        generator[0, lane], generator[1, lane], generator[2, lane], generator[3, lane] = start
    a, b = load(generator, 0, _LANES), load(generator, 1, _LANES)
    c, d = load(generator, 2, _LANES), load(generator, 3, _LANES)
    for state in range(len(words)):
        store(words, state, a + d)
        c, d, shifted = c ^ a, d ^ b, b << 9
        a, b, c, d = a ^ d, b ^ c, c ^ shifted, d << 11 | d >> 21


@kernel
def _distances(
    tokens: I64, subkeys: U32, seed: U32, first_key: int, shape: tuple[Any, ...], out: F64
) -> None:
    """Distances to the keys in `subkeys` or, if there are none, to null keys."""
    states, degree, mask, half_step = shape
    words = np.zeros((states, _LANES), np.uint32)
    column, generator = np.empty(states, np.uint32), np.empty((4, _LANES), np.uint32)
    for group in range(0, len(out), _LANES):
        lanes = min(_LANES, len(out) - group)
        old = np.zeros((degree + states, _LANES), np.float32)
        new = np.zeros((degree + states, _LANES), np.float32)
        for token in tokens:
            if len(subkeys) == 0:
                _null_words(token, seed, first_key + group, generator, words)
            for lane in range(lanes if len(subkeys) else 0):
                token_words(subkeys[group + lane], token, column)
                for state in range(states):
                    words[state, lane] = column[state]
            _advance(old, new, words, degree, mask, half_step)
            old, new = new, old
        store(new, 0, _least(old, degree + states - 1, states))
        for lane in range(lanes):
            out[group + lane] = new[0, lane]


def _run(
    tokens: I64, offsets: I64, subkeys: U32, seeds: U32, keys: range, rule: Any, threads: int
) -> F64:
    degree, bits = rule
    shape = subkeys.shape[2], degree, int(~keyed_mask(bits)), 0.5 if bits == ALL_BITS else 1.0
    out = np.empty((len(seeds), len(keys)))
    size = _LANES * _GROUPS_PER_TASK

    def task(number: int) -> None:
        part, text = divmod(number, len(seeds))
        some = slice(part * size, (part + 1) * size)
        ids = tokens[offsets[text] : offsets[text + 1]]
        _distances(ids, subkeys[some], seeds[text], keys[some].start, shape, out[text, some])

    spread(task, len(seeds) * -(-len(keys) // size), threads)
    return out


def distances(
    tokens: I64, offsets: I64, subkeys: U32, degree: int, bits: int, threads: int = 1
) -> F64:
    unused = np.zeros((len(offsets) - 1, 2), np.uint32)
    return _run(tokens, offsets, subkeys, unused, range(len(subkeys)), (degree, bits), threads)


def null_distances(
    tokens: I64,
    offsets: I64,
    seeds: U32,
    null_keys: range,
    states: int,
    degree: int,
    bits: int,
    threads: int = 1,
) -> F64:
    no_keys = np.empty((0, 4, states), np.uint32)
    return _run(tokens, offsets, no_keys, seeds, null_keys, (degree, bits), threads)
