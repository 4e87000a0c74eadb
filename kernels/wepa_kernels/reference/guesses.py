"""The states that may have marked each token under a context key, and the chance of each.

A token's guesses are its contexts of 2, 3 and 4 tokens. Its *own* is the one that the rule of
`contexts` gives if the text is one answer. Where earlier text was cut away, the true context may
have been longer. Where another answer stands before, it may have been shorter.
"""

import numpy as np

from wepa_kernels.layout import (
    CONTEXT_WORDS,
    F32,
    F64,
    GUESSES,
    I64,
    JOINED,
    LONGEST_CONTEXT,
    NO_TOKEN,
    ONE_ANSWER,
    REGIMES,
    SHORTEST_CONTEXT,
    TRACKS,
    U32,
    Flags,
)

_SIZES = np.arange(SHORTEST_CONTEXT, LONGEST_CONTEXT + 1)


def tokens_before(tokens: I64, size: int) -> U32:
    """[tokens, size] the tokens before each, from the latest back, filled up with NO_TOKEN."""
    before = np.full((len(tokens), size), NO_TOKEN, np.uint32)
    for distance in range(1, size + 1):
        before[distance:, distance - 1] = tokens[:-distance]
    return before


def states(tokens: I64, counts: I64, lasts: I64) -> tuple[U32, I64, Flags]:
    """The words of each state, how far back its context last stood, and whether it is new.

    All are [tokens, GUESSES, ...]. `counts` and `lasts` are from `earlier`, by size.
    """
    length = len(tokens)
    words = np.zeros((length, GUESSES, CONTEXT_WORDS), np.uint32)
    words[:, -1, 0] = counts[-1, :length]
    before = tokens_before(tokens, LONGEST_CONTEXT)[:, None]
    words[:, :, 1:] = np.where(np.arange(LONGEST_CONTEXT) < _SIZES[:, None], before, NO_TOKEN)

    places = np.arange(length)[:, None]
    last_places = lasts[SHORTEST_CONTEXT - 1 :, :length].T
    distances = (places - last_places) * (last_places >= 0)
    distances[:, -1] = 0  # the longest context has its count
    steps_from_own = np.arange(GUESSES) - np.count_nonzero(distances, axis=1)[:, None]
    # A longer context must not reach before the text, or it would be the token's own once more.
    is_new = (steps_from_own == 0) | ((steps_from_own == 1) & (places >= _SIZES))
    return words, distances, is_new


def chances(judged: F32, distances: I64, is_new: Flags, forgotten: F64) -> F32:
    """`ContextPrior.guesses`.

    `judged` is [tokens, 3, REGIMES]: the chances of a token's own state, a longer one and neither.
    `forgotten` is the chance that, in a joined text, a context last stood in an earlier answer.
    """
    own, longer, neither = judged.transpose(1, 0, 2)
    was_seen = distances > 0
    is_longer = is_new & (np.cumsum(is_new, axis=1) == 2)

    # The chance that the answer's count of contexts gives a state of at most each size
    at_most = np.empty((len(own), TRACKS, GUESSES), np.float32)
    at_most[:, ONE_ANSWER] = ~was_seen
    at_most[:, JOINED] = np.where(was_seen, forgotten, 1)
    exactly = np.diff(at_most, axis=2, prepend=np.float32(0))

    found = np.empty((len(own), TRACKS, GUESSES + 1, REGIMES), np.float32)
    found[:, :, :GUESSES] = exactly[..., None] * own[:, None, None]
    found[:, :, :GUESSES] += (is_longer[..., None] * longer[:, None])[:, None]
    found[:, :, GUESSES] = (neither + longer * ~is_longer.any(axis=1)[:, None])[:, None]
    return found
