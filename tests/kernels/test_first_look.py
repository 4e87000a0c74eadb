import numpy as np
import pytest

from tests.marking import context_key, marked
from wepa_kernels.cpu import first_look
from wepa_kernels.reference import first_look as reference
from wepa_vllm.detection.text.repeats import Repeats
from wepa_vllm.key import entry_of

KEY = entry_of(context_key()).automaton


def rough_e(kernel, tokens):
    tokens = np.array(tokens)
    nats = np.random.default_rng(0).exponential(0.05, len(tokens)).astype(np.float32)
    lines = np.arange(len(tokens)) % 23 == 22
    return kernel(
        KEY.siphash_key,
        np.array([0.55, 0.15, 0.2, 0.1]),
        tokens,
        Repeats.of(tokens).counts,
        nats,
        lines,
    )


@pytest.mark.parametrize("different", [2, 5, 1000])
def test_it_agrees_with_the_reference_however_much_a_text_repeats_itself(different):
    tokens = np.random.default_rng(0).integers(different, size=150)
    assert rough_e(first_look.rough_e, tokens) == pytest.approx(rough_e(reference.rough_e, tokens))


def test_it_tells_the_keys_text_from_anothers():
    own, other = (marked(context_key(seed), 160) for seed in (0, 1))
    assert rough_e(first_look.rough_e, own) > reference.ENOUGH
    assert rough_e(first_look.rough_e, other) < 100
