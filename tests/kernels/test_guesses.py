import numpy as np
import pytest

from wepa_kernels.cpu import guesses
from wepa_kernels.layout import GUESSES, REGIMES
from wepa_kernels.reference import guesses as reference
from wepa_vllm.detection.text.repeats import Repeats


@pytest.mark.parametrize("different", [1, 2, 5, 1000])
@pytest.mark.parametrize("length", [1, 3, 300])
def test_the_states_and_their_chances_agree_with_the_reference(length, different):
    rng = np.random.default_rng(0)
    tokens = rng.integers(different, size=length)
    repeats = Repeats.of(tokens)
    fast, exact = (
        module.states(tokens, repeats.counts, repeats.lasts) for module in (guesses, reference)
    )
    assert [each.tolist() for each in fast] == [each.tolist() for each in exact]

    _, distances, is_new = exact
    judged = rng.random((length, 3, REGIMES), np.float32)
    arguments = judged, distances, is_new, np.sort(rng.random((length, GUESSES)))
    np.testing.assert_allclose(
        guesses.chances(*arguments), reference.chances(*arguments), atol=1e-6
    )
