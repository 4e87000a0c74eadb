"""The CPU's softmax against the reference."""

import numpy as np
import pytest

from wepa_kernels.cpu.softmax import softmax
from wepa_kernels.layout import REGIMES
from wepa_kernels.reference import softmax as reference
from wepa_vllm.detection.expectation import mixtures


def logits(choices, spread):
    """A slice, as of a network's outputs."""
    drawn = np.random.default_rng(0).normal(0, spread, (2000, choices + 1, REGIMES))
    return drawn.astype(np.float32)[:, 1:]


@pytest.mark.parametrize("spread", [1, 10, 1000])
@pytest.mark.parametrize("choices", [3, 12])
def test_it_agrees_with_the_reference_and_its_chances_stay_under_one(choices, spread):
    some = logits(choices, spread)
    np.testing.assert_allclose(softmax(some, 0.9, 0), reference.softmax(some, 0.9, 0), rtol=5e-5)
    sums = mixtures.softmax(some, floor=0.01).sum(axis=1, dtype=float)
    assert 0.9999 < sums.min() <= sums.max() < 1
