"""The paper's generalised Levenshtein distance from a text to the ring, with any start and end."""

from itertools import pairwise

import numpy as np

from wepa_kernels.layout import F64, I64, INSERTION_COST, NULL_STREAM, U32
from wepa_kernels.reference.noise import philox, uniform, words


def distance(costs: F64, degree: int) -> float:
    """The distance from `costs` [tokens, states], the log(1 - u) of each token in each state."""
    steps = range(1, degree + 1)
    row = np.zeros(costs.shape[1])
    for cost in costs:
        row = np.minimum(row, np.min([np.roll(row, step) for step in steps], axis=0) + cost)
        while True:
            skipped = np.min([np.roll(row, step) for step in steps], axis=0) + INSERTION_COST
            if not (skipped < row).any():
                break
            row = np.minimum(row, skipped)
    return float(row.min())


def distances(
    tokens: I64, offsets: I64, subkeys: U32, degree: int, bits: int, threads: int = 1
) -> F64:
    """[texts, keys] distances to keys [keys, 4, states]. `offsets` says where each text begins."""
    return np.array(
        [
            [distance(np.log1p(-uniform(words(key, tokens[a:b]), bits)), degree) for key in subkeys]
            for a, b in pairwise(offsets)
        ]
    )


def null_words(tokens: I64, seed: U32, null_key: int, states: int) -> U32:
    """Noise of one null key, [tokens, states]; equal tokens get equal rows.

    Null keys guard no secret, so Philox only seeds a row and xoshiro128+ gives its 1 - u.
    """
    a, b, c, d = philox((tokens, null_key, NULL_STREAM, 0), tuple(seed))
    columns = []
    for _ in range(states):
        columns.append(~(a + d))
        c = c ^ a
        d = d ^ b
        shifted = b << 9
        a, b, c, d = a ^ d, b ^ c, c ^ shifted, d << 11 | d >> 21
    return np.stack(columns, axis=1)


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
    """Distances to consecutively numbered null keys; `seeds` is [texts, 2]. -> [texts, keys]"""
    return np.array(
        [
            [
                distance(np.log1p(-uniform(null_words(tokens[a:b], seed, n, states), bits)), degree)
                for n in null_keys
            ]
            for seed, (a, b) in zip(seeds, pairwise(offsets), strict=True)
        ]
    )
