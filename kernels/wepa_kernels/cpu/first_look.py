"""`reference.first_look` says what this gives."""

import numpy as np

from wepa_kernels.cpu.context_likelihood import subkeys_of, words_of
from wepa_kernels.cpu.runtime import inlined, kernel
from wepa_kernels.layout import CONTEXT_WORDS, F32, I64, NO_TOKEN, U32
from wepa_kernels.reference import first_look as reference
from wepa_kernels.reference.first_look import (
    BEGINS,
    CHANGES_LANE,
    ENOUGH,
    FREEDOMS,
    LEAST_NATS,
    MOST_FREE,
)

_free_ratio = inlined(reference.free_ratio)


@inlined
def _back(tokens: I64, place: int, distance: int, is_wanted: bool) -> int:
    return int(tokens[place - distance]) if is_wanted and place >= distance else NO_TOKEN


@kernel
def rough_e(secret: U32, lanes: int, tokens: I64, counts: I64, nats: F32) -> float:
    (places,) = (nats >= LEAST_NATS).nonzero()
    states = np.empty((CONTEXT_WORDS, len(places)), np.uint32)
    for n, place in enumerate(places):
        states[0, n] = counts[3, place]
        states[1, n] = _back(tokens, place, 1, True)
        states[2, n] = _back(tokens, place, 2, True)
        states[3, n] = _back(tokens, place, 3, counts[1, place] > 0)
        states[4, n] = _back(tokens, place, 4, counts[2, place] > 0)
    ids = tokens[places]
    ratios = np.empty((lanes, len(places)))
    for lane in range(lanes):
        words = words_of(subkeys_of(secret, lane, states), ids)
        for n in range(len(words)):
            ratios[lane, n] = _free_ratio(words[n] * 2.0**-32)

    masses = np.full((len(FREEDOMS), lanes), 1 / lanes)
    totals = np.ones(len(FREEDOMS))
    most = 0.0
    for n, place in enumerate(places):
        for regime, freedom in enumerate(FREEDOMS):
            free = min(freedom * nats[place], MOST_FREE)
            arriving = (CHANGES_LANE * totals[regime] + BEGINS) / lanes
            total = 0.0
            for lane in range(lanes):
                mass = masses[regime, lane] * (1 - CHANGES_LANE) + arriving
                masses[regime, lane] = mass * (1 - free + free * ratios[lane, n])
                total += masses[regime, lane]
            totals[regime] = total
        most = max(most, totals.sum() / len(FREEDOMS))
        if most > ENOUGH:
            break
    return most
