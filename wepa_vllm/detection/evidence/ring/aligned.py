"""A window of a text, and what the forward pass made of it under one ring."""

from dataclasses import dataclass

from wepa_kernels.layout import F64, I64, U8
from wepa_vllm.automata.shapes import RingShape
from wepa_vllm.detection.evidence.ring.prior import RingPrior
from wepa_vllm.detection.text.candidates import Candidate


@dataclass(frozen=True)
class Window:
    """A part of a candidate that is scored in one piece."""

    candidate: Candidate
    begin: int
    tokens: I64
    expected: RingPrior
    log_share: float


@dataclass(frozen=True)
class Aligned:
    window: Window
    shape: RingShape
    levels: U8  # [rows, states] the noise
    rows: I64  # [tokens] each token's row of the levels
    masses: F64  # [lines, tokens] log of the summed weight of the alignments that end at a token
