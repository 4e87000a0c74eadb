"""Finding the code for a key's kind."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from wepa_vllm.automata.base import Automaton, by_shape
from wepa_vllm.automata.shapes import ContextShape, RingShape, Shape, VllmShape
from wepa_vllm.detection.common.backend import Backend
from wepa_vllm.detection.common.control import UNLIMITED, Control
from wepa_vllm.detection.common.options import Method
from wepa_vllm.detection.common.view import TOP, ModelView
from wepa_vllm.detection.evidence import context, imported, ring
from wepa_vllm.detection.evidence.interface import Handicap, Kind, WindowScore
from wepa_vllm.detection.text.candidates import Candidate, Offsets
from wepa_vllm.detection.text.originals import Spelling

LOOKS_FIRST_UP_TO = 1e-3  # alpha
# Set on the tuning prompts, so that a first look drops next to no text that would have matched
HOPELESS_E = 10.0
# A short text can match by a few rare tokens, which a look underrates, so it needs less.
_HOPELESS_E_A_TOKEN = 1 / 16
_LOOKED_AT_TOKENS = 1024  # a longer text would pass in any case
_LEVENSHTEIN_SHARE = 0.6  # of the likelihood test's evidence

_KINDS: dict[type[Shape], Kind] = {
    RingShape: ring.KIND,
    ContextShape: context.KIND,
    VllmShape: imported.KIND,
}


def kind_of(shape: Shape) -> Kind:
    return _KINDS[type(shape)]


def handicap(shape: Shape, method: Method) -> Handicap:
    own = kind_of(shape).handicap(shape)
    return own if method == "likelihood" else replace(own, share=own.share * _LEVENSHTEIN_SHARE)


def _hopeful(
    backend: Backend, keys: Sequence[Automaton], candidates: Sequence[Candidate], control: Control
) -> list[Candidate]:
    """The candidates that a first look does not rule out. Leaving one out can only raise p."""
    look = kind_of(keys[0].shape).first_look
    kept = []
    for each in candidates:
        if look and not each.view and len(each.tokens) <= _LOOKED_AT_TOKENS:
            control.checkpoint()
            needed = min(HOPELESS_E, _HOPELESS_E_A_TOKEN * len(each.tokens))
            if sum(look(backend, keys, each)) / len(keys) * each.share < needed:
                control.advance(len(each.tokens))
                continue
        kept.append(each)
    return kept


def score(
    backend: Backend,
    automata: Sequence[Automaton],
    candidates: Sequence[Candidate],
    control: Control,
    looks_first: bool = False,
) -> Iterator[WindowScore]:
    """Score every window of every candidate under every key.

    `looks_first` leaves out candidates that have no real chance of a p under LOOKS_FIRST_UP_TO.
    """
    groups = by_shape(automata)
    for alike in groups:
        its_control = control.reporting(1 / len(groups))
        some = _hopeful(backend, alike, candidates, its_control) if looks_first else candidates
        yield from kind_of(alike[0].shape).score(backend, alike, some, its_control)


def warm_up(backend: Backend, automaton: Automaton, with_view: bool) -> None:
    """Run the kernels that only some texts need: races, passages, other orders and calibration."""
    words = np.arange(12)
    text = "Go on. " * 4
    offsets = Offsets(np.column_stack([words, words + 1]) * len(text) // len(words))
    plain = Candidate(words, np.zeros(len(words), np.uint16), 1.0, Spelling.sent(text), offsets)
    logprobs = np.full((len(words), 1 + TOP), -2, np.float32)
    view = ModelView(logprobs, words[:, None] + np.arange(TOP))
    candidates = [plain, replace(plain, view=view)] if with_view else [plain]
    for scored in score(backend, [automaton], candidates, UNLIMITED):
        scored.passages(0)
        scored.other_orders(0)
        scored.calibration()()
