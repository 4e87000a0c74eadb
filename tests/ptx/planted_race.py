"""The likelihood kernel without its barriers, which the emulator must catch."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from tests.marking import expect
from wepa_kernels.reference import likelihood as reference
from wepa_kernels.reference.noise import levels
from wepa_kernels.triton import likelihood
from wepa_vllm.automata.ring import Ring
from wepa_vllm.automata.shapes import RingShape
from wepa_vllm.detection.evidence.ring import prior


def test_the_kernel_without_barriers_agrees(tmp_path):
    source = Path(likelihood.__file__).read_text()
    assert "tl.debug_barrier()" in source
    (tmp_path / "racy.py").write_text(source.replace("tl.debug_barrier()", "pass"))
    forward = runpy.run_path(str(tmp_path / "racy.py"))["forward"]

    ring = Ring(bytes(32), RingShape(701))
    tokens = np.arange(6)
    noise = levels(ring.subkeys[None], tokens, 0)
    text = prior.alignments(ring.shape, [expect(tokens)], tokens)
    assert forward(noise, text) == pytest.approx(reference.forward(noise, text), abs=1e-4)
