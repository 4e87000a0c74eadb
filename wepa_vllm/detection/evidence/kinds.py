"""Finding the scorer for a key's kind."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from wepa_vllm.automata.base import Automaton, by_shape
from wepa_vllm.automata.shapes import ContextShape, RingShape, Shape, VllmShape
from wepa_vllm.detection.common.backend import Backend
from wepa_vllm.detection.common.control import UNLIMITED
from wepa_vllm.detection.common.view import TOP, ModelView
from wepa_vllm.detection.evidence.context.scorer import ContextScorer
from wepa_vllm.detection.evidence.imported.scorer import VllmScorer
from wepa_vllm.detection.evidence.interface import Scorer
from wepa_vllm.detection.evidence.ring.scorer import RingScorer
from wepa_vllm.detection.text.candidates import Candidate, Offsets
from wepa_vllm.detection.text.originals import Spelling

_SCORERS: dict[type[Shape], type[Scorer[Any]]] = {
    RingShape: RingScorer,
    ContextShape: ContextScorer,
    VllmShape: VllmScorer,
}


def scorers(keys: Iterable[Automaton], backend: Backend) -> list[Scorer[Automaton]]:
    """A scorer for the keys of each shape."""
    return [_SCORERS[type(alike[0].shape)](alike, backend) for alike in by_shape(keys)]


def warm_up(key: Automaton, backend: Backend, with_view: bool) -> None:
    """Run the kernels that only some texts need: races, passages, other orders and calibration."""
    words = np.arange(12)
    text = "Go on. " * 4
    offsets = Offsets(np.column_stack([words, words + 1]) * len(text) // len(words))
    plain = Candidate(words, np.zeros(len(words), np.uint16), 1.0, Spelling.sent(text), offsets)
    logprobs = np.full((len(words), 1 + TOP), -2, np.float32)
    view = ModelView(logprobs, words[:, None] + np.arange(TOP))
    candidates = [plain, replace(plain, view=view)] if with_view else [plain]
    (scorer,) = scorers([key], backend)
    for score in scorer.score(candidates, UNLIMITED):
        score.passages(0)
        score.other_orders(0)
        if calibrate := score.calibration():
            calibrate()
