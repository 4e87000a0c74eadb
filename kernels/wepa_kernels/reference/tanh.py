"""The activation of a network's hidden layers."""

import numpy as np

from wepa_kernels.layout import F32


def activate(values: F32, biases: F32) -> None:
    """Replace `values` [..., outputs] by the tanh of their sum with `biases`."""
    np.tanh(values + biases, out=values)
