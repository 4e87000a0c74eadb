"""Handing out noise values, with a hash table of the digests of those that are gone."""

import secrets

import numpy as np

from wepa_kernels.cpu.runtime import inlined, kernel
from wepa_kernels.layout import DIGEST_MULTIPLIER, F32, I64, LEAST_FREE_WEIGHT, U32, U64, Flags

# No result depends on this. It is random so that nobody can write a text that crowds the table.
_SCATTER = np.uint64(secrets.randbits(64) | 1)


@inlined
def mixed(digest: np.uint64, word: int) -> np.uint64:
    product = ((digest ^ np.uint64(word)) + np.uint64(1)) * np.uint64(DIGEST_MULTIPLIER)
    return product ^ product >> np.uint64(29)


@inlined
def _value(state: np.uint64, token: int) -> np.uint64:
    """Never 0, which marks an empty place."""
    return mixed(state, token) | np.uint64(1)


@kernel
def digests(words: U32) -> U64:
    found = np.zeros(len(words), np.uint64)
    for row, column in np.ndindex(words.shape):
        found[row] = mixed(found[row], words[row, column])
    return found


@inlined
def _place(table: U64, value: np.uint64, scatter: np.uint64) -> int:
    """Where the value is, or else the empty place for it. The table's size is a power of 2."""
    place = np.int64(value * scatter >> np.uint64(32)) & len(table) - 1
    while table[place] and table[place] != value:
        place = place + 1 & len(table) - 1
    return int(place)


@kernel
def _grown(table: U64, size: int, scatter: np.uint64) -> U64:
    larger = np.zeros(size, np.uint64)
    for value in table:
        if value:
            larger[_place(larger, value, scatter)] = value
    return larger


@kernel
def _take(
    table: U64, scatter: np.uint64, states: U64, racers: I64, weights: F32, wanted: Flags
) -> tuple[Flags, F32, int]:
    got = np.zeros_like(wanted)
    new_weights = np.zeros_like(weights)
    taken = 0
    for token, guess in np.ndindex(wanted.shape):
        state = states[token, guess]
        own = _value(state, racers[token, 0])
        if not wanted[token, guess] or table[_place(table, own, scatter)]:
            continue
        total = left = 0.0
        for rival in range(weights.shape[2]):
            weight = weights[token, guess, rival]
            total += weight
            if not table[_place(table, _value(state, racers[token, 1 + rival]), scatter)]:
                left += weight
        if left < LEAST_FREE_WEIGHT * total:
            continue
        got[token, guess] = True
        table[_place(table, own, scatter)] = own
        taken += 1
        for rival in range(weights.shape[2]):
            value = _value(state, racers[token, 1 + rival])
            place = _place(table, value, scatter)
            if weights[token, guess, rival] > 0 and not table[place]:
                new_weights[token, guess, rival] = weights[token, guess, rival] / left
                table[place] = value
                taken += 1
    return got, new_weights, taken


class Claims:
    def __init__(self) -> None:
        self._table: U64 = np.zeros(1, np.uint64)
        self._taken = 0

    def take(self, states: U64, racers: I64, weights: F32, wanted: Flags) -> tuple[Flags, F32]:
        most = self._taken + np.count_nonzero(wanted) * racers.shape[1]
        needed = int(most * 3 // 2 + 1)
        if needed > len(self._table):
            self._table = _grown(self._table, 1 << needed.bit_length(), _SCATTER)
        got, new_weights, taken = _take(self._table, _SCATTER, states, racers, weights, wanted)
        self._taken += taken
        return got, new_weights
