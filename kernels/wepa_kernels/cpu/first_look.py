"""`reference.first_look` says what this gives."""

import numpy as np

from wepa_kernels.cpu.noise import philox
from wepa_kernels.cpu.runtime import inlined, kernel
from wepa_kernels.cpu.siphash import joined, siphash
from wepa_kernels.layout import F32, I64, NO_TOKEN, U32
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
    k0, k1 = joined(secret[0], secret[1]), joined(secret[2], secret[3])
    masses = np.full((len(FREEDOMS), lanes), 1 / lanes)
    totals = np.ones(len(FREEDOMS))
    ratios = np.empty(lanes)
    most = 0.0
    for place, token in enumerate(tokens):
        if nats[place] < LEAST_NATS:
            continue
        near = joined(_back(tokens, place, 1, True), _back(tokens, place, 2, True))
        third = _back(tokens, place, 3, counts[1, place] > 0)
        far = joined(third, _back(tokens, place, 4, counts[2, place] > 0))
        for lane in range(lanes):
            s0, s1, s2, s3 = siphash(k0, k1, joined(lane, counts[3, place]), near, far)
            ratios[lane] = _free_ratio(philox(token >> 2, 0, s2, s3, s0, s1)[token & 3] / 2**32)
        for regime, freedom in enumerate(FREEDOMS):
            free = min(freedom * nats[place], MOST_FREE)
            arriving = (CHANGES_LANE * totals[regime] + BEGINS) / lanes
            totals[regime] = 0
            for lane in range(lanes):
                mass = masses[regime, lane] * (1 - CHANGES_LANE) + arriving
                masses[regime, lane] = mass * (1 - free + free * ratios[lane])
                totals[regime] += masses[regime, lane]
        most = max(most, totals.sum() / len(FREEDOMS))
        if most > ENOUGH:
            break
    return most
