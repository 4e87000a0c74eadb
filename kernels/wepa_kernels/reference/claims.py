"""Handing out noise values, so that no product of likelihood ratios reads one twice.

A value belongs to a state and a token, and is known by a digest of both. Values whose digests
collide count as one, which can only lose evidence.
"""

import numpy as np

from wepa_kernels.layout import DIGEST_MULTIPLIER, F32, I64, LEAST_FREE_WEIGHT, U32, U64, Flags


def _mixed(digest: int, word: int) -> int:
    product = ((digest ^ word) + 1) * DIGEST_MULTIPLIER % 2**64
    return product ^ product >> 29


def digests(words: U32) -> U64:
    """A digest of each row."""
    found = [0] * len(words)
    for column in words.T.tolist():
        found = list(map(_mixed, found, column))
    return np.array(found, np.uint64)


class Claims:
    """The values that have been handed out."""

    def __init__(self) -> None:
        self._taken: set[int] = set()

    def take(self, states: U64, racers: I64, weights: F32, wanted: Flags) -> tuple[Flags, F32]:
        """Give each wanted cell its values if they are free, in the order of the tokens.

        `states` and `wanted` are [tokens, GUESSES], `racers` is [tokens, 1 + rivals], and
        `weights` is [tokens, GUESSES, rivals]. A cell needs its token's value, and races without
        the rivals whose values are gone, as long as enough are left.

        Returns the cells that got their values, and their rivals' weights, which sum to 1 again.
        """
        got = np.zeros_like(wanted)
        new_weights = np.zeros_like(weights)
        for cell in zip(*wanted.nonzero(), strict=True):
            own, *others = (_mixed(int(states[cell]), int(each)) | 1 for each in racers[cell[0]])
            left = weights[cell] * [value not in self._taken for value in others]
            is_enough = left.sum() >= LEAST_FREE_WEIGHT * weights[cell].sum()
            if own not in self._taken and is_enough:
                got[cell] = True
                new_weights[cell] = left / left.sum() if left.any() else left
                self._taken |= {own, *(v for v, w in zip(others, left, strict=True) if w)}
        return got, new_weights
