"""Where a text repeats itself. A token that ends a repeated run was hardly a free choice."""

import numpy as np
from numpy.typing import NDArray

from wepa_kernels.layout import I64


def repeats(tokens: I64, *sizes: int) -> list[NDArray[np.bool_]]:
    """For each size, [tokens] whether the run of that many which ends at each was seen before."""
    from wepa_kernels.cpu.products import earlier

    # The run that ends at a token is the context of the next, so the last token needs a next.
    extended = np.append(tokens, 0)
    return [earlier(extended, size)[1:] > 0 for size in sizes]
