"""The Levenshtein DP with one key in each vector lane, so that its serial scan costs nothing."""

import math
from itertools import pairwise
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
from wepa_kernels.layout import F32, F64, I64, INSERTION_COST, NULL_STREAM, U32
from wepa_kernels.reference.noise import keyed_mask

_LANES = 16
_HALF = 8
_GROUPS_PER_TASK = 8
_LN2 = math.log(2)
_CACHE_BYTES = 2**21  # a thread's buffer for the costs of tokens that come again
# A float's bits, read as a number, are its logarithm up to a function of its mantissa m. This is
# that function, lowest power first. It is off by about 1e-4 at most, for real and null keys alike.
# Chebyshev's nodes are stretched to both ends, so that powers of 2 come out right.
_NODES = 1.5 + np.cos(np.pi * np.arange(1, 10, 2) / 10) / np.cos(np.pi / 10) / 2
_C0, _C1, _C2, _C3, _C4 = np.polyfit(_NODES, np.log(_NODES) - (_NODES - 1) * _LN2, 4)[::-1]


@inlined
def _cost(rest: Any, ones: int) -> Any:
    """log(1 - u) from the bits of 1 - u; 31 of them, as vector units convert only signed integers.

    `ones` sets the bits that the key leaves open, and always the last, which keeps 0 away.
    """
    bits = bits_of_float(signed_to_float(rest >> 1 | ones))
    m = float_of_bits((bits & 0x7FFFFF) | 0x3F800000)
    rough = signed_to_float(bits) * (_LN2 / 2**23) + (_C0 - (127 + 31) * _LN2)
    return (((m * _C4 + _C3) * m + _C2) * m + _C1) * m + rough


@inlined
def _least(row: F32, last: int, count: int) -> Any:
    least = load(row, last, _LANES)
    for back in range(1, count):
        least = minimum(least, load(row, last - back, _LANES))
    return least


@kernel
def _advance(row: F32, old: F32, costs: F32, degree: int) -> None:
    """One token, in place, which keeps the work in the first-level cache.

    `row` is [degree + states, _LANES]: the ring's last states stand before it too, and are an upper
    bound until the ring closes. `old` is a buffer for a copy.
    """
    states = len(costs)
    if degree == 1:  # at low degrees the states behind stay in registers
        was = best = load(row, 0, _LANES)
        for state in range(states):
            matched = was + load(costs, state, _LANES)
            was = load(row, 1 + state, _LANES)
            best = minimum(minimum(was, matched), best + INSERTION_COST)
            store(row, 1 + state, best)
    elif degree == 2:
        earlier = load(row, 0, _LANES)
        was = best = load(row, 1, _LANES)
        skipped = earlier + INSERTION_COST
        for state in range(states):
            matched = minimum(earlier, was) + load(costs, state, _LANES)
            earlier = was
            was = load(row, 2 + state, _LANES)
            # What needs the last state comes last, so that the next can begin meanwhile.
            others = minimum(minimum(was, matched), skipped)
            skipped = best + INSERTION_COST
            best = minimum(others, skipped)
            store(row, 2 + state, best)
    else:
        for at in range(degree + states):
            store(old, at, load(row, at, _LANES))
        for at in range(degree, degree + states):
            matched = _least(old, at - 1, degree) + load(costs, at - degree, _LANES)
            skipped = _least(row, at - 1, degree) + INSERTION_COST
            store(row, at, minimum(minimum(load(old, at, _LANES), matched), skipped))
    # Carry skipped states across the seam, until `degree` states in a row gain nothing.
    for state in range(degree):
        store(row, state, load(row, states + state, _LANES))
    settled = 0
    for at in range(degree, degree + states):
        skipped = _least(row, at - 1, degree) + INSERTION_COST
        known = load(row, at, _LANES)
        store(row, at, minimum(known, skipped))
        settled = 0 if any_less(skipped, known) else settled + 1
        if settled == degree:
            break
    for state in range(degree):
        store(row, state, load(row, states + state, _LANES))


@kernel
def _null_costs(token: int, seed: U32, first_key: int, ones: int, words: U32, costs: F32) -> None:
    """Fill one token's costs under null keys, half of the lanes at a time to fit the registers."""
    for lane in range(_LANES):
        start = philox(token, first_key + lane, NULL_STREAM, 0, seed[0], seed[1])
        words[0, lane], words[1, lane], words[2, lane], words[3, lane] = start
    for half in range(2):
        a, b = load(words, half, _HALF), load(words, 2 + half, _HALF)
        c, d = load(words, 4 + half, _HALF), load(words, 6 + half, _HALF)
        for state in range(len(costs)):
            store(costs, 2 * state + half, _cost(a + d, ones))
            c = c ^ a
            d = d ^ b
            shifted = b << 9
            a, b, c, d = a ^ d, b ^ c, c ^ shifted, d << 11 | d >> 21


@kernel
def _keyed_costs(token: int, subkeys: U32, ones: int, words: U32, costs: F32) -> None:
    column = np.empty(len(costs), np.uint32)
    for lane in range(len(subkeys)):
        token_words(subkeys[lane], token, column)
        for state in range(len(costs)):
            words[state, lane] = ~column[state]
    for state in range(len(costs)):
        store(costs, state, _cost(load(words, state, _LANES), ones))


@kernel
def _distances(
    text: I64, subkeys: U32, seed: U32, first_key: int, shape: tuple[int, int, int], out: F64
) -> None:
    """Distances to the keys in `subkeys` or, if there are none, to null keys."""
    states, degree, ones = shape
    words = np.zeros((max(4, states), _LANES), np.uint32)
    old = np.empty((degree + states, _LANES), np.float32)
    cache = np.empty((text[1].max() + 1, states, _LANES), np.float32)
    for group in range(0, len(out), _LANES):
        row = np.zeros((degree + states, _LANES), np.float32)
        for index in range(text.shape[1]):
            token = text[0, index]
            costs = cache[text[1, index]]
            known = text[2, index]
            if not known and len(subkeys):
                _keyed_costs(token, subkeys[group : group + _LANES], ones, words, costs)
            elif not known:
                _null_costs(token, seed, first_key + group, ones, words, costs)
            _advance(row, old, costs, degree)
        store(row, 0, _least(row, degree + states - 1, states))
        for lane in range(min(_LANES, len(out) - group)):
            out[group + lane] = row[0, lane]


def _plan(tokens: I64, states: int) -> I64:
    """[3, tokens]: each token, the cache slot for its costs, and whether they are there already.

    The most frequent tokens get slots of their own; all others pass through slot 0.
    """
    _, firsts, rows, counts = np.unique(tokens, True, True, True)
    ranks = np.argsort(np.argsort(-counts, kind="stable"))
    slots = np.where((counts > 1) & (ranks < _CACHE_BYTES // (4 * _LANES * states)), 1 + ranks, 0)
    return np.stack(
        [tokens, slots[rows], (slots[rows] > 0) & (firsts[rows] < np.arange(len(rows)))]
    )


def _run(
    tokens: I64, offsets: I64, subkeys: U32, seeds: U32, keys: range, rule: Any, threads: int
) -> F64:
    degree, bits = rule
    shape = subkeys.shape[2], degree, int(~keyed_mask(bits)) >> 1 | 1
    plans = [_plan(tokens[begin:end], shape[0]) for begin, end in pairwise(offsets)]
    out = np.empty((len(seeds), len(keys)))
    size = _LANES * _GROUPS_PER_TASK

    def task(number: int) -> None:
        part, text = divmod(number, len(seeds))
        some = slice(part * size, (part + 1) * size)
        _distances(
            plans[text], subkeys[some], seeds[text], keys[some].start, shape, out[text, some]
        )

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
