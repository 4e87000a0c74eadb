"""`reference.hypotheses` says what these give."""

import numpy as np

from wepa_kernels.cpu.runtime import kernel
from wepa_kernels.cpu.simd import load, store
from wepa_kernels.layout import (
    CONTEXT_WORDS,
    F32,
    F64,
    HYPOTHESES,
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
    words = np.full((len(tokens), HYPOTHESES, CONTEXT_WORDS), NO_TOKEN, np.uint32)
    distances = np.zeros((len(tokens), HYPOTHESES), np.int64)
    is_new = np.zeros((len(tokens), HYPOTHESES), np.bool_)
    for place in range(len(tokens)):
        own = 0
        for hypothesis in range(HYPOTHESES):
            size = SHORTEST_CONTEXT + hypothesis
            is_longest = hypothesis == HYPOTHESES - 1
            words[place, hypothesis, 0] = counts[size - 1, place] if is_longest else 0
            for distance in range(1, min(size, place) + 1):
                words[place, hypothesis, distance] = tokens[place - distance]
            if not is_longest and lasts[size - 1, place] >= 0:
                distances[place, hypothesis] = place - lasts[size - 1, place]
                own += 1
        is_new[place, own] = True
        if own + 1 < HYPOTHESES:
            is_new[place, own + 1] = place >= SHORTEST_CONTEXT + own + 1
    return words, distances, is_new


@kernel
def chances(judged: F32, distances: I64, is_new: Flags, forgotten: F64) -> F32:
    found = np.empty((len(judged), TRACKS, HYPOTHESES + 1, REGIMES), np.float32)
    for token, track in np.ndindex(len(judged), TRACKS):
        own = load(judged, 3 * token, REGIMES)
        longer = load(judged, 3 * token + 1, REGIMES)
        neither = load(judged, 3 * token + 2, REGIMES)
        first = (token * TRACKS + track) * (HYPOTHESES + 1)
        shorter = np.float32(0)
        new_so_far = 0
        for hypothesis in range(HYPOTHESES):
            at_most = np.float32(1)
            if distances[token, hypothesis] > 0:
                at_most = np.float32(forgotten[token, hypothesis] if track == JOINED else 0)
            chance = own * (at_most - shorter)
            shorter = at_most
            new_so_far += is_new[token, hypothesis]
            if is_new[token, hypothesis] and new_so_far == 2:
                chance = chance + longer
            store(found, first + hypothesis, chance)
        store(found, first + HYPOTHESES, neither if new_so_far > 1 else neither + longer)
    return found
