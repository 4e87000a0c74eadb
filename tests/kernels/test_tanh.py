import numpy as np
import pytest

from wepa_kernels.cpu import tanh
from wepa_kernels.reference import tanh as reference


@pytest.mark.parametrize("spread", [0.01, 3, 1000])
@pytest.mark.parametrize("outputs", [5, 8, 96])
def test_it_agrees_with_the_reference(outputs, spread):
    rng = np.random.default_rng(0)
    fast = rng.normal(0, spread, (3, 24, outputs)).astype(np.float32)
    exact = fast.copy()
    biases = rng.normal(0, spread, outputs).astype(np.float32)
    tanh.activate(fast, biases)
    reference.activate(exact, biases)
    np.testing.assert_allclose(fast, exact, atol=2e-5)
