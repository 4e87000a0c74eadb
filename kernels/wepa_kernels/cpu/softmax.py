"""The softmax, on all regimes at once as one vector. NumPy is slow over so short an axis."""

from typing import Any

import numpy as np

from wepa_kernels.cpu.runtime import inlined, kernel
from wepa_kernels.cpu.simd import load, minimum, store
from wepa_kernels.layout import F32, REGIMES
from wepa_kernels.reference.softmax import LARGEST_LOGIT

_HALVINGS = 6
_TERMS = 7  # of Taylor's series: within 1e-7 for up to LARGEST_LOGIT / 2^_HALVINGS


@inlined
def capped_exp(x: Any) -> Any:
    """e^x of a vector, with x kept within LARGEST_LOGIT of 0.

    Good to 2e-5 of the result. The error changes chances a little, and never their sum.
    """
    capped = minimum(minimum(x, LARGEST_LOGIT) * -1, LARGEST_LOGIT) * -1
    small = capped * (1 / 2**_HALVINGS)
    power = small * 0 + 1
    for term in range(_TERMS, 0, -1):
        power = power * (small * (1 / term)) + 1
    for _ in range(_HALVINGS):
        power = power * power
    return power


@kernel
def _softmax(logits: F32, scale: float, offset: float) -> F32:
    length, choices, _ = logits.shape
    chances = np.empty_like(logits)
    for token in range(length):
        first = token * choices
        total = load(logits, first, REGIMES) * 0
        for place in range(first, first + choices):
            weight = capped_exp(load(logits, place, REGIMES))
            store(chances, place, weight)
            total = total + weight
        for place in range(first, first + choices):
            store(chances, place, load(chances, place, REGIMES) / total * scale + offset)
    return chances


def softmax(logits: F32, scale: float, offset: float) -> F32:
    return _softmax(np.ascontiguousarray(logits, np.float32), scale, offset)
