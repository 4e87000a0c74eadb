"""`reference.first_look` says what this gives."""

import numpy as np

from wepa_kernels.cpu.context_likelihood import subkeys_of, words_of
from wepa_kernels.cpu.runtime import inlined, kernel
from wepa_kernels.layout import CONTEXT_WORDS, F32, F64, I64, NO_TOKEN, U32, Flags
from wepa_kernels.reference import first_look as reference
from wepa_kernels.reference.first_look import (
    BEGINS,
    ENDS,
    ENOUGH,
    FORGOTTEN,
    FREE_PER_NAT,
    LEAST_FREE,
    MOST_FREE,
    SHARES,
    STARTS_MARKED,
)

_free_ratio = inlined(reference.free_ratio)


@inlined
def _back(tokens: I64, place: int, distance: int, is_wanted: bool) -> int:
    return int(tokens[place - distance]) if is_wanted and place >= distance else NO_TOKEN


@kernel
def _ratios(secret: U32, lanes: int, tokens: I64, counts: I64) -> tuple[F64, I64]:
    """[lanes, states] the ratios in each token's own state, then in the shortest where they differ.

    Also [tokens] the column of each token's shortest state.
    """
    length = len(tokens)
    places = np.concatenate((np.arange(length), counts[1, :length].nonzero()[0]))
    shortest = np.empty(length, np.int64)
    states = np.empty((CONTEXT_WORDS, len(places)), np.uint32)
    for n, place in enumerate(places):
        is_own = n < length
        shortest[place] = n
        states[0, n] = counts[3, place] * is_own
        states[1, n] = _back(tokens, place, 1, True)
        states[2, n] = _back(tokens, place, 2, True)
        states[3, n] = _back(tokens, place, 3, is_own and counts[1, place] > 0)
        states[4, n] = _back(tokens, place, 4, is_own and counts[2, place] > 0)
    ids = tokens[places]
    ratios = np.empty((lanes, len(places)))
    for lane in range(lanes):
        words = words_of(subkeys_of(secret, lane, states), ids)
        for n in range(len(words)):
            ratios[lane, n] = _free_ratio(words[n] * 2.0**-32)
    return ratios, shortest


@kernel
def rough_e(secret: U32, lanes: F64, tokens: I64, counts: I64, nats: F32, lines: Flags) -> float:
    ratios, shortest = _ratios(secret, len(lanes), tokens, counts)
    marked = np.outer(SHARES * STARTS_MARKED, lanes)
    totals = marked.sum(axis=1)
    unmarked = SHARES * (1 - STARTS_MARKED)
    most = 0.0
    for place in range(len(tokens)):
        evidence = 0.0
        for chain in range(len(SHARES)):
            begins = BEGINS[int(lines[place]), chain]
            ends = ENDS[int(lines[place]), chain]
            free = min(LEAST_FREE[chain] + FREE_PER_NAT[chain] * nats[place], MOST_FREE)
            waiting = unmarked[chain] + ends * totals[chain]
            total = 0.0
            for lane in range(len(lanes)):
                own = ratios[lane, place]
                ratio = own + FORGOTTEN[chain] * (ratios[lane, shortest[place]] - own)
                mass = marked[chain, lane] * (1 - ends) + waiting * begins * lanes[lane]
                marked[chain, lane] = mass * (1 - free + free * ratio)
                total += marked[chain, lane]
            totals[chain] = total
            unmarked[chain] = waiting * (1 - begins)
            evidence += total + unmarked[chain]
        most = max(most, evidence)
        if most > ENOUGH:
            break
    return most
