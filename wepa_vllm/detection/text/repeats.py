"""Where a text repeats itself. A token that ends a repeated run was hardly a free choice."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from wepa_kernels import cpu
from wepa_kernels.layout import I64, LONGEST_CONTEXT, U8


@dataclass(frozen=True)
class Repeats:
    # [LONGEST_CONTEXT, tokens + 1] for each size from 1 up, how often the run of that many tokens
    # before a place has stood before an earlier one. The last place is the text's end.
    counts: I64
    lasts: I64  # the last such place, or -1
    longest: U8  # [tokens] the size of the longest run that ends at each and was seen before

    @classmethod
    def of(cls, tokens: I64) -> "Repeats":
        found = cpu.context_likelihood.earlier_by_size(tokens, LONGEST_CONTEXT)
        return cls(found[0], found[1], np.add.reduce(found[0, :, 1:] > 0, dtype=np.uint8))

    def ends_one(self, size: int) -> NDArray[np.bool_]:
        """[tokens] whether the run of `size` tokens that ends at each was seen before."""
        return self.counts[size - 1, 1:] > 0

    def recurs(self, size: int) -> NDArray[np.bool_]:
        """[tokens] whether that run comes again later."""
        found = np.zeros(self.lasts.shape[1] + 1, np.bool_)
        found[self.lasts[size - 1]] = True  # -1 lands beyond the last place
        return found[1:-1]
