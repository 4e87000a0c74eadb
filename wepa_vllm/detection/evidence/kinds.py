"""Finding the code for a key's kind."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from wepa_vllm.automata.base import Automaton, by_shape
from wepa_vllm.automata.shapes import ContextShape, RingShape, Shape, VllmShape
from wepa_vllm.detection.common.backend import Backend
from wepa_vllm.detection.common.control import UNLIMITED, Control
from wepa_vllm.detection.common.view import TOP, ModelView
from wepa_vllm.detection.evidence import context, imported, ring
from wepa_vllm.detection.evidence.interface import Kind, WindowScore
from wepa_vllm.detection.text.candidates import Candidate
from wepa_vllm.detection.text.originals import Spelling

_KINDS: dict[type[Shape], Kind] = {
    RingShape: ring.KIND,
    ContextShape: context.KIND,
    VllmShape: imported.KIND,
}


def kind_of(shape: Shape) -> Kind:
    return _KINDS[type(shape)]


def score(
    backend: Backend,
    automata: Sequence[Automaton],
    candidates: Sequence[Candidate],
    control: Control,
) -> Iterator[WindowScore]:
    """Score every window of every candidate under every key."""
    groups = by_shape(automata)
    for alike in groups:
        kind = kind_of(alike[0].shape)
        yield from kind.score(backend, alike, candidates, control.reporting(1 / len(groups)))


def warm_up(backend: Backend, automaton: Automaton, with_view: bool) -> None:
    """Run the kernels that only some texts need: races, passages, other orders and calibration."""
    words = np.arange(12)
    text = "Go on. " * 4
    offsets = np.column_stack([words, words + 1]) * len(text) // len(words)
    plain = Candidate(words, np.zeros(len(words), np.uint16), 1.0, Spelling.sent(text), offsets)
    logprobs = np.full((len(words), 1 + TOP), -2, np.float32)
    view = ModelView(logprobs, words[:, None] + np.arange(TOP))
    candidates = [plain, replace(plain, view=view)] if with_view else [plain]
    for scored in score(backend, [automaton], candidates, UNLIMITED):
        scored.passages(0)
        scored.other_orders(0)
        scored.calibration()()
