"""`reference.screen` says what this gives. LLVM vectorises the inner loops."""

from typing import Any

import numpy as np

from wepa_kernels.cpu.noise import philox
from wepa_kernels.cpu.runtime import inlined, kernel, spread, summing_kernel
from wepa_kernels.cpu.simd import prefer_wide_vectors
from wepa_kernels.cpu.siphash import joined, siphash
from wepa_kernels.layout import F32, I64, NO_TOKEN, U32, U64, Flags, ScreenedTexts
from wepa_kernels.reference import screen as reference

f32 = np.float32
_KEYS_AT_ONCE = 128  # whose masses stay in the nearest cache
_RATIOS_AT_ONCE = 4096  # which do too
_COLUMNS_TO_FILL_VECTORS = 64
_SHARES, _STARTS_MARKED = reference.SHARES.astype(f32), reference.STARTS_MARKED.astype(f32)
_LEAST_FREE, _FREE_PER_NAT = reference.LEAST_FREE.astype(f32), reference.FREE_PER_NAT.astype(f32)
_BEGINS, _ENDS = reference.BEGINS.astype(f32), reference.ENDS.astype(f32)
_FORGOTTEN = reference.FORGOTTEN.astype(f32)
_LEAST_UNMARKED = (reference.LEAST_UNMARKED * reference.SHARES).astype(f32)
_MOST_FREE, _MOST_MASS = f32(reference.MOST_FREE), f32(reference.MOST_MASS)
_D2, _D8, _D32, _D256 = map(f32, reference.DENSITIES)
_NEGLIGIBLE = f32(0.01)  # a power of u; squaring a smaller one could give a slow, denormal number
_NONE = np.uint32(NO_TOKEN)


@inlined
def _density(word: Any) -> Any:
    u = f32(np.int32(word >> 8)) * f32(2**-24)
    u_2 = u * u
    u_8 = max(u_2 * u_2, f32(1e-4))
    u_8 *= u_8
    u_32 = (u_8 * u_8) * (u_8 * u_8)
    u_64 = max(u_32, _NEGLIGIBLE) * max(u_32, _NEGLIGIBLE)
    return _D2 * u_2 + _D8 * u_8 + _D32 * u_32 + _D256 * (u_64 * u_64) * (u_64 * u_64)


@inlined
def _ratio(k0: Any, k1: Any, first: Any, second: Any, third: Any, token: Any) -> Any:
    """A token's ratio, from a key's two halves and the three blocks of a state in a lane."""
    s0, s1, s2, s3 = siphash(k0, k1, first, second, third)
    w0, w1, w2, w3 = philox(token >> 2, 0, s2, s3, s0, s1)
    of_low_pair = w1 if token & 1 else w0
    of_high_pair = w3 if token & 1 else w2
    return _density(of_high_pair if token & 2 else of_low_pair)


@summing_kernel
def _ratios(columns: U64, rows: U64) -> F32:
    """[rows, columns]. A column is a key's halves and a lane, and a row a state and a token."""
    prefer_wide_vectors()
    k0, k1, lanes = columns[0], columns[1], columns[2]
    counts, seconds, thirds, tokens = rows[0], rows[1], rows[2], rows[3]
    found = np.empty((len(tokens), len(lanes)), f32)
    if len(lanes) >= _COLUMNS_TO_FILL_VECTORS:
        for row in range(len(tokens)):
            count, second, third, token = counts[row], seconds[row], thirds[row], tokens[row]
            of_row = found[row]
            for at in range(len(lanes)):
                of_row[at] = _ratio(k0[at], k1[at], lanes[at] | count, second, third, token)
        return found
    of_column = np.empty(len(tokens), f32)
    for column in range(len(lanes)):
        low, high, lane = k0[column], k1[column], lanes[column]
        for at in range(len(tokens)):
            of_column[at] = _ratio(
                low, high, lane | counts[at], seconds[at], thirds[at], tokens[at]
            )
        found[:, column] = of_column
    return found


@kernel
def _rows(tokens: I64, states: U32) -> tuple[U64, I64]:
    """The rows for `_ratios`: each token in its own state, then some in their shortest states.
    With them comes the row of each token's shortest state."""
    longer = np.flatnonzero(states[:, 3] != _NONE)
    rows = np.empty((4, len(tokens) + len(longer)), np.uint64)
    for place, token in enumerate(tokens):
        rows[0, place] = joined(0, states[place, 0])
        rows[1, place] = joined(states[place, 1], states[place, 2])
        rows[2, place] = joined(states[place, 3], states[place, 4])
        rows[3, place] = token
    shortest = np.arange(len(tokens))
    for row, place in enumerate(longer, len(tokens)):
        rows[0, row] = 0
        rows[1, row] = rows[1, place]
        rows[2, row] = joined(_NONE, _NONE)
        rows[3, row] = rows[3, place]
        shortest[place] = row
    return rows, shortest


@inlined
def _follow(
    most: F32,
    keys: Any,
    marked: F32,
    sums: F32,
    lanes: F32,
    ratios: F32,
    shortest: I64,
    nats: F32,
    lines: Flags,
) -> None:
    """Take the chains over some tokens."""
    totals, unmarked, arriving = sums[0], sums[1], sums[2, 0]
    for place in range(len(shortest)):
        other = np.uint64(shortest[place])  # unsigned, which spares the test for a negative index
        for chain in range(len(_SHARES)):
            begins = _BEGINS[int(lines[place]), chain]
            ends = _ENDS[int(lines[place]), chain]
            free = min(_LEAST_FREE[chain] + _FREE_PER_NAT[chain] * nats[place], _MOST_FREE)
            of_shortest = free * _FORGOTTEN[chain]
            for key in range(keys):
                waiting = unmarked[chain, key] + ends * totals[chain, key]
                waiting = max(waiting, _LEAST_UNMARKED[chain])
                arriving[key] = waiting * begins
                unmarked[chain, key] = waiting * (f32(1) - begins)
                totals[chain, key] = 0
            for lane in range(len(lanes)):
                weight = lanes[lane]
                for key in range(keys):
                    column = np.uint64(lane * keys + key)
                    factor = f32(1) - free + (free - of_shortest) * ratios[place, column]
                    factor += of_shortest * ratios[other, column]
                    mass = marked[chain, lane, key] * (f32(1) - ends) + weight * arriving[key]
                    marked[chain, lane, key] = min(mass * factor, _MOST_MASS)
                    totals[chain, key] += marked[chain, lane, key]
        for key in range(keys):
            evidence = totals[0, key] + totals[1, key] + totals[2, key]
            evidence += unmarked[0, key] + unmarked[1, key] + unmarked[2, key]
            most[key] = max(most[key], evidence)


@summing_kernel
def _screen(
    most: F32, columns: U64, lanes: F32, tokens: I64, states: U32, nats: F32, lines: Flags
) -> None:
    """Fill `most` [keys] for one text. `columns` has the keys side by side, lane after lane."""
    prefer_wide_vectors()
    keys = len(most)
    marked = np.empty((len(_SHARES), len(lanes), keys), f32)
    sums = np.empty((3, len(_SHARES), keys), f32)  # of the marked masses, the unmarked, and scratch
    for chain, share in enumerate(_SHARES):
        for lane, weight in enumerate(lanes):
            marked[chain, lane] = weight * share * _STARTS_MARKED[chain]
        sums[0, chain] = lanes.sum() * share * _STARTS_MARKED[chain]
        sums[1, chain] = share * (1 - _STARTS_MARKED[chain])
    most[:] = 0
    at_once = max(1, _RATIOS_AT_ONCE // columns.shape[1])
    for first in range(0, len(tokens), at_once):
        part = slice(first, first + at_once)
        rows, shortest = _rows(tokens[part], states[part])
        ratios = _ratios(columns, rows)
        if keys == 1:  # the usual case, for which the compiler then drops the loops over keys
            _follow(most, 1, marked, sums, lanes, ratios, shortest, nats[part], lines[part])
        else:
            _follow(most, keys, marked, sums, lanes, ratios, shortest, nats[part], lines[part])


@kernel
def own_states(tokens: I64, counts: I64) -> U32:
    """`ScreenedTexts.states` for one answer. `counts` is from `earlier`, by size."""
    states = np.full((len(tokens), 5), _NONE, np.uint32)
    for place in range(len(tokens)):
        states[place, 0] = counts[3, place]
        size = 2 + (counts[1, place] > 0) + (counts[2, place] > 0)
        for distance in range(1, min(size, place) + 1):
            states[place, distance] = tokens[place - distance]
    return states


def rough_es(secrets: U32, lanes: F32, texts: ScreenedTexts, threads: int = 1) -> F32:
    found = np.empty((len(texts.offsets) - 1, len(secrets)), f32)

    def screen_block(number: int) -> None:
        keys = slice(number * _KEYS_AT_ONCE, (number + 1) * _KEYS_AT_ONCE)
        of_keys = secrets[keys].view(np.uint64).T
        of_lanes = np.arange(len(lanes), dtype=np.uint64).repeat(of_keys.shape[1])
        columns = np.ascontiguousarray(np.vstack([np.tile(of_keys, len(lanes)), of_lanes]))
        for most, own in zip(found, map(slice, texts.offsets, texts.offsets[1:]), strict=True):
            tokens, states = texts.tokens[own], texts.states[own]
            _screen(most[keys], columns, lanes, tokens, states, texts.nats[own], texts.lines[own])

    spread(screen_block, -(-len(secrets) // _KEYS_AT_ONCE), threads)
    return found
