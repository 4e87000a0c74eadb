import numpy as np
import pytest

from tests.kernels.backends import kernels
from tests.marking import automaton, expect, marked
from wepa_kernels.layout import PAUSE
from wepa_kernels.reference import likelihood as reference
from wepa_kernels.reference.noise import levels as reference_levels
from wepa_vllm.detection.evidence.ring import prior


def batch(keys, texts):
    distinct, rows = np.unique(np.concatenate(texts), return_inverse=True)
    levels = reference_levels(
        np.stack([k.subkeys for k in keys]), distinct, keys[0].shape.kernel_bits
    )
    expected = list(map(expect, texts))
    return levels, prior.alignments(keys[0].shape, expected, rows)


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
        else ([ring], [marked(ring, 14)])
    )
    arguments = batch(keys, texts)
    found = kernels("triton", "likelihood").forward(*arguments)
    np.testing.assert_allclose(found, reference.forward(*arguments), atol=1e-4)


def test_overwhelming_evidence_neither_overflows_nor_grows():
    arguments = batch([automaton(0, 1024)], [marked(automaton(0, 1024), 400, choices=900)])
    found, exact = kernels("cpu", "likelihood").forward(*arguments), reference.forward(*arguments)
    assert exact.max() > 1000
    text = expect(range(400))
    log_e = prior.log_evidence(found, text)
    assert log_e == pytest.approx(prior.log_evidence(exact, text), abs=0.01)
    assert log_e < np.logaddexp.reduce(exact + np.log(text.ends), None)


@pytest.mark.parametrize("backend", ["cpu", "triton"])
def test_an_alignment_waits_while_a_foreign_line_passes(backend):
    ring = automaton(0, 64)
    own = marked(ring, 12, choices=900)
    levels, text = batch([ring], [own[:5] + list(range(7)) + own[5:]])
    found = kernels(backend, "likelihood").forward(levels, text)
    np.testing.assert_allclose(found, reference.forward(levels, text), atol=1e-3)
    text.jumps[:, PAUSE] = 0
    assert found[0, :, -1].max() > reference.forward(levels, text)[0, :, -1].max() + 2


def test_the_calling_thread_keeps_its_denormal_numbers():
    kernels("cpu", "likelihood").forward(*batch([automaton(0, 37)], [[5, 6, 7]]))
    assert np.finfo(np.float32).smallest_normal / np.float32(3) > 0


@pytest.mark.parametrize(("states", "degree", "length"), [(4096, 1, 150), (256, 4, 400)])
@pytest.mark.parametrize("key_seed", [0, 1], ids=["marked", "unrelated"])
def test_rounding_takes_a_small_part_of_its_margin(states, degree, length, key_seed):
    text = marked(automaton(0, states, degree), length)
    arguments = batch([automaton(key_seed, states, degree)], [text])
    gained = kernels("cpu", "likelihood").forward(*arguments) - reference.forward(*arguments)
    assert 0 < gained.max() < prior.rounding_margin(length) / 10
