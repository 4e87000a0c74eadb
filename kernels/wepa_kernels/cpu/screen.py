"""`reference.screen` says what this gives. LLVM vectorises the inner loops."""

from typing import Any

import numpy as np

from wepa_kernels.cpu.claims import mixed
from wepa_kernels.cpu.noise import philox
from wepa_kernels.cpu.runtime import inlined, kernel, spread, summing_kernel
from wepa_kernels.cpu.simd import prefer_wide_vectors
from wepa_kernels.cpu.siphash import joined, siphash
from wepa_kernels.layout import F32, I64, NO_TOKEN, U32, U64, Flags, ScreenedTexts
from wepa_kernels.reference import screen as reference

f32 = np.float32
_KEYS_AT_ONCE = 128  # whose masses stay in the nearest cache
_TOKENS_AT_ONCE = 4096  # among which equal noise is hashed once
_SLOT_BITS = 14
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
def _densities(words: U32, out: F32) -> None:
    for at in range(len(words)):
        out[at] = _density(words[at])


@inlined
def _word(k0: Any, k1: Any, first: Any, second: Any, third: Any, token: Any) -> Any:
    """A token's noise, from a key's two halves and the three blocks of a state in a lane."""
    s0, s1, s2, s3 = siphash(k0, k1, first, second, third)
    w0, w1, w2, w3 = philox(token >> 2, 0, s2, s3, s0, s1)
    of_low_pair = w1 if token & 1 else w0
    of_high_pair = w3 if token & 1 else w2
    return of_high_pair if token & 2 else of_low_pair


@summing_kernel
def _ratios(columns: U64, rows: U64) -> F32:
    """[rows, columns]. A column is a key's halves and a lane, and a row a state and a token."""
    prefer_wide_vectors()
    k0, k1, lanes = columns[0], columns[1], columns[2]
    counts, seconds, thirds, tokens = rows[0], rows[1], rows[2], rows[3]
    found = np.empty((len(tokens), len(lanes)), f32)
    # The densities have loops of their own, since a vector holds twice as many of them as hashes.
    if len(lanes) >= _COLUMNS_TO_FILL_VECTORS:
        words = np.empty(len(lanes), np.uint32)
        for row in range(len(tokens)):
            count, second, third, token = counts[row], seconds[row], thirds[row], tokens[row]
            for at in range(len(lanes)):
                words[at] = _word(k0[at], k1[at], lanes[at] | count, second, third, token)
            _densities(words, found[row])
        return found
    words = np.empty(len(tokens), np.uint32)
    of_column = np.empty(len(tokens), f32)
    for column in range(len(lanes)):
        low, high, lane = k0[column], k1[column], lanes[column]
        for at in range(len(tokens)):
            words[at] = _word(low, high, lane | counts[at], seconds[at], thirds[at], tokens[at])
        _densities(words, of_column)
        found[:, column] = of_column
    return found


@inlined
def _slot(row: Any) -> Any:
    digest = np.uint64(0)
    for block in row:
        digest = mixed(digest, block)
    return digest >> np.uint64(64 - _SLOT_BITS)


@kernel
def _rows(tokens: I64, states: U32) -> tuple[U64, U64]:
    """The rows for `_ratios`, and [tokens, 2] the numbers of a token's own and its shortest state.

    A row that comes again is mostly listed once. The spellings of a text share nearly all theirs.
    """
    rows = np.empty((4, 2 * len(tokens)), np.uint64)
    row_of = np.empty((len(tokens), 2), np.uint64)  # unsigned, which spares a test when indexing
    latest = np.full(2**_SLOT_BITS, -1, np.int16)  # the number of a row, in its slot
    listed = 0
    for place, token in enumerate(tokens):
        state = states[place]
        near = joined(state[1], state[2])
        own = joined(0, state[0]), near, joined(state[3], state[4]), np.uint64(token)
        shortest = joined(0, 0), near, joined(_NONE, _NONE), np.uint64(token)
        for which, row in enumerate((own, shortest)):
            slot = _slot(row)
            at = latest[slot]
            if at < 0 or row != (rows[0, at], rows[1, at], rows[2, at], rows[3, at]):
                rows[0, listed], rows[1, listed], rows[2, listed], rows[3, listed] = row
                latest[slot] = listed
                listed += 1
            row_of[place, which] = latest[slot]
    return np.ascontiguousarray(rows[:, :listed]), row_of


@inlined
def _follow(
    most: F32,
    keys: Any,
    marked: F32,
    sums: F32,
    lanes: F32,
    ratios: F32,
    row_of: U64,
    nats: F32,
    lines: Flags,
) -> None:
    """Take the chains over some tokens."""
    totals, unmarked, arriving = sums[0], sums[1], sums[2, 0]
    for place in range(len(row_of)):
        own, shortest = row_of[place, 0], row_of[place, 1]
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
                    factor = f32(1) - free + (free - of_shortest) * ratios[own, column]
                    factor += of_shortest * ratios[shortest, column]
                    mass = marked[chain, lane, key] * (f32(1) - ends) + weight * arriving[key]
                    marked[chain, lane, key] = min(mass * factor, _MOST_MASS)
                    totals[chain, key] += marked[chain, lane, key]
        for key in range(keys):
            evidence = totals[0, key] + totals[1, key] + totals[2, key]
            evidence += unmarked[0, key] + unmarked[1, key] + unmarked[2, key]
            most[key] = max(most[key], evidence)


@inlined
def _begin_text(marked: F32, sums: F32, lanes: F32) -> None:
    for chain, share in enumerate(_SHARES):
        for lane, weight in enumerate(lanes):
            marked[chain, lane] = weight * share * _STARTS_MARKED[chain]
        sums[0, chain] = lanes.sum() * share * _STARTS_MARKED[chain]
        sums[1, chain] = share * (1 - _STARTS_MARKED[chain])


@summing_kernel
def _screen(
    columns: U64, lanes: F32, offsets: I64, tokens: I64, states: U32, nats: F32, lines: Flags
) -> F32:
    """[texts, keys]. `columns` has the keys side by side, lane after lane."""
    prefer_wide_vectors()
    keys = columns.shape[1] // len(lanes)
    found = np.zeros((len(offsets) - 1, keys), f32)
    marked = np.empty((len(_SHARES), len(lanes), keys), f32)
    sums = np.empty((3, len(_SHARES), keys), f32)  # of the marked masses, the unmarked, and scratch
    for first in range(0, len(tokens), _TOKENS_AT_ONCE):
        end = min(first + _TOKENS_AT_ONCE, len(tokens))
        rows, row_of = _rows(tokens[first:end], states[first:end])
        ratios = _ratios(columns, rows)
        first_text = np.searchsorted(offsets, first, side="right") - 1
        for text in range(first_text, np.searchsorted(offsets, end)):
            if offsets[text] >= first:
                _begin_text(marked, sums, lanes)
            part = slice(max(offsets[text], first), min(offsets[text + 1], end))
            its_rows = row_of[part.start - first : part.stop - first]
            most = found[text]
            if keys == 1:  # the usual case, for which the compiler then drops the loops over keys
                _follow(most, 1, marked, sums, lanes, ratios, its_rows, nats[part], lines[part])
            else:
                _follow(most, keys, marked, sums, lanes, ratios, its_rows, nats[part], lines[part])
    return found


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
        found[:, keys] = _screen(
            columns, lanes, texts.offsets, texts.tokens, texts.states, texts.nats, texts.lines
        )

    spread(screen_block, -(-len(secrets) // _KEYS_AT_ONCE), threads)
    return found
