"""A rough E of texts under many context keys. It only decides under which the real test runs.

Each token's noise is either unrelated or that of a free choice. A Markov chain follows the text: it
is in one of the lanes, or in unmarked text. It keeps its evidence there, so scattered quotes add
up.
"""

import numpy as np

from wepa_kernels.layout import F32, NO_TOKEN, U32, ScreenedTexts
from wepa_kernels.reference import noise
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
# However much unmarked text came before, a chain keeps this much of its share for a later passage.
LEAST_UNMARKED = 0.05
MOST_MASS = 1e20  # so that float32 holds it
# A free choice had a probability of 1/3, 1/9, 1/33 or 1/257. Each has a weight, times that number.
DENSITIES = 0.53 * 3, 0.27 * 9, 0.15 * 33, 0.05 * 257


def _ratios(secret: U32, lanes: int, state: list[int], token: int) -> F32:
    """[lanes] the density of a free choice's noise, at the token's u in this state."""
    subkeys = np.array([siphash(secret.tolist(), [lane, *state]) for lane in range(lanes)], "u4")
    u = noise.words(subkeys.T, np.array([token]))[0] / 2**32
    return np.array(u[:, None] ** [2, 8, 32, 256] @ DENSITIES, np.float32)


def _rough_e(secret: U32, lanes: F32, texts: ScreenedTexts, places: range) -> float:
    marked = np.outer(lanes, SHARES * STARTS_MARKED)
    unmarked = SHARES * (1 - STARTS_MARKED)
    most = 0.0
    for place in places:
        state = texts.states[place].tolist()
        shortest = [0, *state[1:3], NO_TOKEN, NO_TOKEN]
        token = int(texts.tokens[place])
        ratio = np.outer(_ratios(secret, len(lanes), state, token), 1 - FORGOTTEN)
        ratio += np.outer(_ratios(secret, len(lanes), shortest, token), FORGOTTEN)
        free = np.minimum(LEAST_FREE + FREE_PER_NAT * texts.nats[place], MOST_FREE)
        begins = BEGINS[int(texts.lines[place])]
        ends = ENDS[int(texts.lines[place])]

        waiting = np.maximum(unmarked + ends * marked.sum(axis=0), LEAST_UNMARKED * SHARES)
        marked = marked * (1 - ends) + np.outer(lanes, waiting * begins)
        marked = np.minimum(marked * (1 - free + free * ratio), MOST_MASS)
        unmarked = waiting * (1 - begins)
        most = max(most, marked.sum() + unmarked.sum())
    return most


def rough_es(secrets: U32, lanes: F32, texts: ScreenedTexts, threads: int = 1) -> F32:
    """[texts, keys] the most that the summed likelihood ratio reaches.

    `secrets` is [keys, 4], and `lanes` has the weight of each lane.
    """
    by_text = map(range, texts.offsets[:-1], texts.offsets[1:])
    found = [[_rough_e(each, lanes, texts, places) for each in secrets] for places in by_text]
    return np.array(found, np.float32)
