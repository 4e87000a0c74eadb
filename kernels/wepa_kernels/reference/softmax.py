"""From a network's outputs to chances."""

import numpy as np

from wepa_kernels.layout import F32

LARGEST_LOGIT = 30  # so that no sum overflows, and none is 0


def softmax(logits: F32, scale: float, offset: float) -> F32:
    """The softmax along axis 1 of [tokens, choices, REGIMES], times `scale`, plus `offset`."""
    weights = np.exp(np.clip(logits.astype(float), -LARGEST_LOGIT, LARGEST_LOGIT))
    return (weights / weights.sum(axis=1, keepdims=True) * scale + offset).astype(np.float32)
