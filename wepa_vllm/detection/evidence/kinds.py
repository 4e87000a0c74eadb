"""Finding the code for a key's kind."""

from collections.abc import Iterator, Sequence

from wepa_vllm.automata.base import Automaton, by_shape
from wepa_vllm.automata.shapes import ContextShape, RingShape, Shape, VllmShape
from wepa_vllm.detection.common.backend import Backend
from wepa_vllm.detection.common.options import Options
from wepa_vllm.detection.evidence import context, imported, ring
from wepa_vllm.detection.evidence.interface import Kind, WindowScore
from wepa_vllm.detection.text.candidates import Candidate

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
    options: Options,
) -> Iterator[WindowScore]:
    """Score every window of every candidate under every key."""
    groups = by_shape(automata)
    for alike in groups:
        kind = kind_of(alike[0].shape)
        yield from kind.score(backend, alike, candidates, options.reporting(1 / len(groups)))
