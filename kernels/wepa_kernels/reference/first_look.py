"""A rough E of a text under a context key. It only decides whether the real test runs.

Each token has one state, and noise that is either unrelated or that of a free choice. An answer may
begin at any token, and change its lane at any.
"""

import numpy as np

from wepa_kernels.layout import F32, I64, U32
from wepa_kernels.reference import noise
from wepa_kernels.reference.contexts import next_state
from wepa_kernels.reference.siphash import siphash

# For a cold or edited text and for a warm one: a token's chance of a free choice, over its nats
FREEDOMS = 2.0, 6.0
MOST_FREE = 0.7
LEAST_NATS = 0.004  # a token with less is passed over
BEGINS = 0.01  # the weight of an answer that begins at a later token
CHANGES_LANE = 0.01
ENOUGH = 1e6  # at which the look ends


def free_ratio(u: float) -> float:
    """The density of a free choice's noise: a mixture for probabilities of 1/3, 1/9 and 1/33."""
    u_2 = u * u
    u_8 = (u_2 * u_2) ** 2
    return 0.6 * 3 * u_2 + 0.35 * 9 * u_8 + 0.05 * 33 * (u_8 * u_8) ** 2


def rough_e(secret: U32, lanes: int, tokens: I64, counts: I64, nats: F32) -> float:
    """The most that the summed likelihood ratio reaches. `counts` is from `earlier`, by size."""
    masses = np.full((len(FREEDOMS), lanes), 1 / lanes)
    most = 0.0
    for place in np.flatnonzero(nats >= LEAST_NATS):
        state = next_state(tokens[:place].tolist())
        subkeys = np.array(
            [siphash(secret.tolist(), [lane, *state]) for lane in range(lanes)], "u4"
        )
        words = noise.words(subkeys.T, tokens[place : place + 1])[0]
        ratios = np.array([free_ratio(word / 2**32) for word in words])
        free = np.minimum(np.array(FREEDOMS) * nats[place], MOST_FREE)[:, None]
        arriving = (CHANGES_LANE * masses.sum(axis=1, keepdims=True) + BEGINS) / lanes
        masses = (masses * (1 - CHANGES_LANE) + arriving) * (1 - free + free * ratios)
        most = max(most, masses.sum() / len(FREEDOMS))
        if most > ENOUGH:
            break
    return most
