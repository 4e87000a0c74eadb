"""A first look at a text, far cheaper than the test, to tell whether the test is worth it."""

from collections.abc import Sequence

from wepa_vllm.automata.context import Context
from wepa_vllm.detection.common.backend import Backend
from wepa_vllm.detection.expectation import freedom
from wepa_vllm.detection.text.candidates import Candidate


def rough_es(backend: Backend, keys: Sequence[Context], text: Candidate) -> list[float]:
    look = backend.kernels.first_look.rough_e
    nats = freedom.nats(text)
    counts = text.repeats.counts
    return [look(key.siphash_key, key.shape.lanes, text.tokens, counts, nats) for key in keys]
