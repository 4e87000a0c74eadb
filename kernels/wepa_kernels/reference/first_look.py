"""A rough E of a text under a context key. It only decides whether the real test runs.

Each token's noise is either unrelated or that of a free choice. A Markov chain follows the text: it
is in one of the lanes, or in unmarked text. It keeps its evidence there, so scattered quotes add
up.
"""

import numpy as np

from wepa_kernels.layout import F32, F64, I64, NO_TOKEN, U32, Flags
from wepa_kernels.reference import noise
from wepa_kernels.reference.contexts import next_state
from wepa_kernels.reference.siphash import siphash

# There are three chains, with a column each: for a cold text, for a warm one, and for one that has
# an answer on each line. They were fitted to lose no match on many kinds of text.
SHARES = np.array([0.29, 0.57, 0.14])
STARTS_MARKED = np.array([0.11, 0.41, 0.28])
# A token's chance of a free choice is the least one, and so much more for each nat.
LEAST_FREE = np.array([0.005, 0.13, 0.09])
FREE_PER_NAT = np.array([1.9, 3.2, 0.7])
MOST_FREE = 0.25
FORGOTTEN = np.array([0.3, 0.1, 0.57])  # that a token's context was new in its own answer
# The chances that an answer begins and that it ends: within a line, and at the start of one
BEGINS = np.array([[0.0001, 0.0014, 0.0004], [0.95, 0.1, 0.95]])
ENDS = np.array([[0.001, 0.0002, 0.01], [0.17, 0.16, 0.95]])
ENOUGH = 1e6  # at which the look ends


def free_ratio(u: float) -> float:
    """The density of a free choice's noise: a mixture for probabilities from 1/3 to 1/257."""
    u_2 = u * u
    u_8 = (u_2 * u_2) ** 2
    u_32 = (u_8 * u_8) ** 2
    u_256 = ((u_32 * u_32) ** 2) ** 2
    return 0.53 * 3 * u_2 + 0.27 * 9 * u_8 + 0.15 * 33 * u_32 + 0.05 * 257 * u_256


def rough_e(secret: U32, lanes: F64, tokens: I64, counts: I64, nats: F32, lines: Flags) -> float:
    """The most that the summed likelihood ratio reaches.

    `lanes` has the weight of each. `counts` is from `earlier`, by size. `lines` says which tokens
    begin a line.
    """

    def ratios(state: list[int], place: int) -> list[float]:
        subkeys = np.array(
            [siphash(secret.tolist(), [lane, *state]) for lane in range(len(lanes))], "u4"
        )
        words = noise.words(subkeys.T, tokens[place : place + 1])[0]
        return [free_ratio(word / 2**32) for word in words]

    marked = np.outer(lanes, SHARES * STARTS_MARKED)
    unmarked = SHARES * (1 - STARTS_MARKED)
    most = 0.0
    for place, opens_line in enumerate(lines.astype(int)):
        state = list(next_state(tokens[:place].tolist()))
        shortest = [0, *state[1:3], NO_TOKEN, NO_TOKEN]
        ratio = np.outer(ratios(state, place), 1 - FORGOTTEN)
        ratio += np.outer(ratios(shortest, place), FORGOTTEN)
        free = np.minimum(LEAST_FREE + FREE_PER_NAT * nats[place], MOST_FREE)

        unmarked += ENDS[opens_line] * marked.sum(axis=0)
        marked = marked * (1 - ENDS[opens_line]) + np.outer(lanes, unmarked * BEGINS[opens_line])
        unmarked *= 1 - BEGINS[opens_line]
        marked *= 1 - free + free * ratio
        most = max(most, marked.sum() + unmarked.sum())
        if most > ENOUGH:
            break
    return most
