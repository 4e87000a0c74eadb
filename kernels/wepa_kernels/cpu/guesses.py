"""`reference.guesses` says what these give."""

import numpy as np

from wepa_kernels.cpu.runtime import kernel
from wepa_kernels.cpu.simd import load, store
from wepa_kernels.layout import (
    CONTEXT_WORDS,
    F32,
    F64,
    GUESSES,
    I64,
    JOINED,
    NO_TOKEN,
    REGIMES,
    SHORTEST_CONTEXT,
    TRACKS,
    U32,
    Flags,
)


@kernel
def states(tokens: I64, counts: I64, lasts: I64) -> tuple[U32, I64, Flags]:
    words = np.full((len(tokens), GUESSES, CONTEXT_WORDS), NO_TOKEN, np.uint32)
    distances = np.zeros((len(tokens), GUESSES), np.int64)
    is_new = np.zeros((len(tokens), GUESSES), np.bool_)
    for place in range(len(tokens)):
        own = 0
        for guess in range(GUESSES):
            size = SHORTEST_CONTEXT + guess
            is_longest = guess == GUESSES - 1
            words[place, guess, 0] = counts[size - 1, place] if is_longest else 0
            for distance in range(1, min(size, place) + 1):
                words[place, guess, distance] = tokens[place - distance]
            if not is_longest and lasts[size - 1, place] >= 0:
                distances[place, guess] = place - lasts[size - 1, place]
                own += 1
        is_new[place, own] = True
        if own + 1 < GUESSES:
            is_new[place, own + 1] = place >= SHORTEST_CONTEXT + own + 1
    return words, distances, is_new


@kernel
def chances(judged: F32, distances: I64, is_new: Flags, forgotten: F64) -> F32:
    found = np.empty((len(judged), TRACKS, GUESSES + 1, REGIMES), np.float32)
    for token, track in np.ndindex(len(judged), TRACKS):
        own = load(judged, 3 * token, REGIMES)
        longer = load(judged, 3 * token + 1, REGIMES)
        neither = load(judged, 3 * token + 2, REGIMES)
        first = (token * TRACKS + track) * (GUESSES + 1)
        shorter = np.float32(0)
        new_so_far = 0
        for guess in range(GUESSES):
            at_most = np.float32(1)
            if distances[token, guess] > 0:
                at_most = np.float32(forgotten[token, guess] if track == JOINED else 0)
            chance = own * (at_most - shorter)
            shorter = at_most
            new_so_far += is_new[token, guess]
            if is_new[token, guess] and new_so_far == 2:
                chance = chance + longer
            store(found, first + guess, chance)
        store(found, first + GUESSES, neither if new_so_far > 1 else neither + longer)
    return found
