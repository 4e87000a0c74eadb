import numpy as np
import pytest

from tests.kernels.backends import kernels
from tests.marking import automaton, marked
from wepa_kernels.reference import likelihood as reference
from wepa_kernels.reference.noise import levels as reference_levels
from wepa_vllm.detection import prior


def batch(keys, texts):
    distinct, rows = np.unique(np.concatenate(texts), return_inverse=True)
    levels = reference_levels(np.stack([k.subkeys for k in keys]), distinct, keys[0].kernel_bits)
    expected = [prior.expect(np.array(text), None) for text in texts]
    return levels, prior.alignments(keys[0], expected, rows)


@pytest.mark.parametrize(
    ("states", "degree", "bits"), [(1031, 1, None), (37, 2, 6), (3, 3, None), (101, 4, 2)]
)
def test_cpu_agrees_over_ragged_texts_and_keys(states, degree, bits):
    keys = [automaton(seed, states, degree, bits) for seed in range(2)]
    arguments = batch(keys, [[5], marked(keys[0], 23), list(range(70))])
    found = kernels("cpu", "likelihood").forward(*arguments, threads=2)
    np.testing.assert_allclose(found, reference.forward(*arguments), atol=1e-4)


@pytest.mark.parametrize(
    ("states", "degree", "bits"), [(701, 1, None), (37, 2, 6), (3, 3, None), (21, 4, 2)]
)
def test_triton_agrees(states, degree, bits):
    ring = automaton(0, states, degree, bits)
    keys, texts = (
        ([ring, automaton(1, states, degree, bits)], [[5], [6, 7]])
        if degree == 3
        else ([ring], [marked(ring, 10)])
    )
    arguments = batch(keys, texts)
    found = kernels("triton", "likelihood").forward(*arguments)
    np.testing.assert_allclose(found, reference.forward(*arguments), atol=1e-4)


def test_overwhelming_evidence_neither_overflows_nor_grows():
    arguments = batch([automaton(0, 1024)], [marked(automaton(0, 1024), 400, choices=900)])
    found, exact = kernels("cpu", "likelihood").forward(*arguments), reference.forward(*arguments)
    assert exact.max() > 1000
    assert prior.log_evidence(found) == pytest.approx(prior.log_evidence(exact), abs=0.01)
    assert prior.log_evidence(found) < np.logaddexp.reduce(
        exact + np.log(prior.end_chances(400)), None
    )


def test_the_calling_thread_keeps_its_denormal_numbers():
    kernels("cpu", "likelihood").forward(*batch([automaton(0, 37)], [[5, 6, 7]]))
    assert np.finfo(np.float32).smallest_normal / np.float32(3) > 0
