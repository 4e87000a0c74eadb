"""Whether the key explains a match's words, or the text has only traces of the mark.

In a genuine answer, a token that lay behind the model's favourite owes its place to its noise: its
Gumbel number makes up the distance. A forger reuses tokens with high noise in other sentences,
where the distance is greater. No p-value depends on this.
"""

from collections.abc import Sequence

import numpy as np

from wepa_vllm.detection.common.view import ModelView
from wepa_vllm.detection.evidence.interface import Passage
from wepa_vllm.detection.expectation.rivals import TEMPERATURE, finite_logprobs
from wepa_vllm.detection.text.candidates import Candidate

# A passage is a trace if it passes both limits, which were set on the tuning prompts. Hot text has
# many unexplained tokens, and predictable text few explained ones, so neither would do alone.
_EXPLAINED = 0.3  # of the tokens that lay behind the favourite
_UNEXPLAINED = 0.3  # of all tokens
_ENOUGH_TOKENS = 50  # for a passage to be judged by itself


def _count(view: ModelView, passage: Passage) -> tuple[int, int, int]:
    """A passage's tokens: all, and of those behind the favourite, the explained and the others."""
    assert passage.gumbel is not None
    logprobs = finite_logprobs(view[passage.begin : passage.end])
    distances = (logprobs[:, 1] - logprobs[:, 0]) / TEMPERATURE
    explained = (passage.gumbel >= distances)[distances > 0]
    return len(distances), int(explained.sum()), int((~explained).sum())


def _is_trace(tokens: int, explained: int, unexplained: int) -> bool:
    return (
        explained < _EXPLAINED * (explained + unexplained) and unexplained > _UNEXPLAINED * tokens
    )


def are_all(found: Sequence[tuple[Candidate, Sequence[Passage]]]) -> bool | None:
    """Whether all the passages of some candidates are traces, or None if one cannot be judged."""
    counts = []
    for text, passages in found:
        if text.view is None or not passages or passages[0].gumbel is None:
            return None
        counts += [_count(text.view, passage) for passage in passages]
    together = np.sum(counts, axis=0).tolist()
    long_ones = (each for each in counts if each[0] >= _ENOUGH_TOKENS)
    return all(_is_trace(*each) for each in (together, *long_ones))
