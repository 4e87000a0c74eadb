"""`reference.tanh`, good to 2e-5. NumPy's own takes as long as a layer's product."""

import numpy as np

from wepa_kernels.cpu.runtime import kernel
from wepa_kernels.cpu.simd import load, store
from wepa_kernels.cpu.softmax import capped_exp
from wepa_kernels.layout import F32

_WIDTH = 8


@kernel
def _activate(values: F32, biases: F32) -> None:
    vectors = len(biases) // _WIDTH
    for row in range(values.size // len(biases)):
        for column in range(vectors):
            place = row * vectors + column
            power = capped_exp((load(values, place, _WIDTH) + load(biases, column, _WIDTH)) * 2)
            store(values, place, (power - 1) / (power + 1))


def activate(values: F32, biases: F32) -> None:
    if len(biases) % _WIDTH or not values.flags.c_contiguous:
        np.tanh(values + biases, out=values)
    else:
        _activate(values, biases)
