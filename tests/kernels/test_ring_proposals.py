from dataclasses import replace

import numpy as np
import pytest

from tests.marking import expect
from wepa_kernels.cpu import ring_proposals
from wepa_kernels.reference import ring_proposals as reference
from wepa_vllm.automata.shapes import RingShape
from wepa_vllm.detection.evidence.ring import calibration, prior


@pytest.mark.parametrize("degree", [1, 3])
def test_the_same_random_numbers_give_the_same_alignments(degree):
    shape = RingShape(64, degree)
    expected = expect(range(2000, 2040))
    text = calibration.in_blocks(shape, prior.alignments(shape, [expected], np.arange(40)))
    often_paused = text.jumps * np.float32([[1], [1], [4], [1]])
    text = replace(text, lines=text.lines[:, :1], jumps=often_paused)
    arguments = text, expected.ends, expected.components(0).cumulative, 300
    fast, exact = (
        each.propose(*arguments, np.random.default_rng(0)) for each in (ring_proposals, reference)
    )
    assert 20 < len(exact) < 300  # some are lost
    assert fast.states.tolist() == exact.states.tolist()
    assert fast.levels.tolist() == exact.levels.tolist()
    assert fast.log_weights == pytest.approx(exact.log_weights, abs=1e-3)
