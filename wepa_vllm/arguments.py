"""Checks of users' arguments, with errors that name the argument."""

import numpy as np
from numpy.typing import ArrayLike

from wepa_kernels.layout import I64

MAX_TOKEN_ID = 2**31 - 1


def whole_number(name: str, value: object, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise ValueError(f"{name} must be a whole number, not {type(value).__name__}")
    if not least <= value <= most:
        raise ValueError(f"{name} must be from {least} to {most}, not {value}")
    return int(value)


def indices(name: str, values: ArrayLike, limit: int) -> I64:
    """`values` as a flat array of whole numbers below `limit`."""
    problem = f"{name} must be a flat list of whole numbers from 0 to {limit - 1}"
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(problem) from None
    if array.ndim != 1 or (
        array.size and (array.dtype.kind not in "iu" or array.min() < 0 or array.max() >= limit)
    ):
        raise ValueError(problem)
    return array.astype(np.int64)
