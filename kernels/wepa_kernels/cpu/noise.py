"""Keyed noise, in loops that LLVM vectorises."""

from typing import Any

import numpy as np

from wepa_kernels.cpu.runtime import inlined, kernel, spread_rows
from wepa_kernels.cpu.simd import bits_of_float
from wepa_kernels.layout import I64, PHILOX_KEY_STEPS, PHILOX_MULTIPLIERS, U8, U32
from wepa_kernels.reference.noise import keyed_mask

_M0, _M1 = map(np.uint64, PHILOX_MULTIPLIERS)
_W0, _W1 = map(np.uint64, PHILOX_KEY_STEPS)
_LOW = np.uint64(0xFFFFFFFF)
_HALF = np.uint64(32)


@inlined
def philox(a: Any, b: Any, c: Any, d: Any, key_low: Any, key_high: Any) -> Any:
    # Words sit in 64-bit lanes and keep rubbish in their upper halves, which the widening
    # multiply ignores. That spares all shuffles.
    c0, c1, c2, c3 = np.uint64(a), np.uint64(b), np.uint64(c), np.uint64(d)
    k0, k1 = np.uint64(key_low), np.uint64(key_high)
    for _ in range(10):
        p0, p1 = (c0 & _LOW) * _M0, (c2 & _LOW) * _M1
        c0, c1, c2, c3 = (p1 >> _HALF) ^ c1 ^ k0, p1, (p0 >> _HALF) ^ c3 ^ k1, p0
        k0, k1 = k0 + _W0, k1 + _W1
    return np.uint32(c0), np.uint32(c1), np.uint32(c2), np.uint32(c3)


@kernel
def token_words(subkeys: U32, token: int, out: U32) -> None:
    """One token's word in every state: [4, states] -> out [states]."""
    k0, k1, c2, c3 = subkeys[0], subkeys[1], subkeys[2], subkeys[3]
    group = token >> 2
    # One loop for each word lets the compiler drop the work that only the others need.
    if token & 3 == 0:
        for s in range(len(out)):
            out[s] = philox(group, 0, c2[s], c3[s], k0[s], k1[s])[0]
    elif token & 3 == 1:
        for s in range(len(out)):
            out[s] = philox(group, 0, c2[s], c3[s], k0[s], k1[s])[1]
    elif token & 3 == 2:
        for s in range(len(out)):
            out[s] = philox(group, 0, c2[s], c3[s], k0[s], k1[s])[2]
    else:
        for s in range(len(out)):
            out[s] = philox(group, 0, c2[s], c3[s], k0[s], k1[s])[3]


@inlined
def _level(word: Any, mask: np.uint32) -> Any:
    """The level of a word's 1 - u: the exponent and top three mantissa bits of it as a float."""
    rest = np.int32((np.uint32(~word & mask) >> 8) + 1)
    return np.uint32((bits_of_float(np.float32(rest)) >> 20) - 127 * 8)


@kernel
def _group_levels(subkeys: U32, group: int, mask: np.uint32, out: U32) -> None:
    """The four tokens that share a Philox block, one in each byte of `out` [states]."""
    k0, k1, c2, c3 = subkeys[0], subkeys[1], subkeys[2], subkeys[3]
    for s in range(len(out)):
        a, b, c, d = philox(group, 0, c2[s], c3[s], k0[s], k1[s])
        out[s] = (
            _level(a, mask) | _level(b, mask) << 8 | _level(c, mask) << 16 | _level(d, mask) << 24
        )


@kernel
def _levels(subkeys: U32, tokens: I64, mask: np.uint32, out: U8) -> None:
    words = np.empty(subkeys.shape[1], np.uint32)
    held = -1
    for index in range(len(tokens)):
        group = tokens[index] >> 2
        row = out[index]
        if group != held and index + 1 < len(tokens) and tokens[index + 1] >> 2 == group:
            _group_levels(subkeys, group, mask, words)
            held = group
        if group == held:
            shift = np.uint32(8 * (tokens[index] & 3))
            for state in range(len(words)):
                row[state] = words[state] >> shift
        else:
            token_words(subkeys, tokens[index], words)
            held = -1
            for state in range(len(words)):
                row[state] = _level(words[state], mask)


def levels(subkeys: U32, tokens: I64, bits: int, threads: int = 1) -> U8:
    keys, _, states = subkeys.shape
    out = np.empty((keys, len(tokens), states), np.uint8)
    mask = keyed_mask(bits)
    spread_rows(
        lambda key, rows: _levels(subkeys[key], tokens[rows], mask, out[key, rows]),
        out.shape,
        threads,
    )
    return out
