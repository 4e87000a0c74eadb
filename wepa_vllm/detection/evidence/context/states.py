"""The states that may have marked each token of a text. They depend on no secret.

A token's hypotheses are its contexts of 2, 3 and 4 tokens. Its *own* is the one that the rule of
`wepa_kernels.reference.contexts` gives if the text is one answer. Where earlier text was cut away,
the true context may have been longer. Where another answer stands before, it may have been shorter.
"""

from dataclasses import dataclass, fields

import numpy as np

from wepa_kernels.layout import (
    CONTEXT_WORDS,
    HYPOTHESES,
    I64,
    LONGEST_CONTEXT,
    NO_TOKEN,
    SHORTEST_CONTEXT,
    U32,
    U64,
    Flags,
)
from wepa_vllm.automata.shapes import Shape
from wepa_vllm.detection.text.candidates import Candidate

_SIZES = np.arange(SHORTEST_CONTEXT, LONGEST_CONTEXT + 1)


@dataclass(frozen=True)
class States:
    words: U32  # [tokens, ...] what the noise function needs to know of each token's hypotheses
    # The rest are [tokens, HYPOTHESES].
    digests: U64  # equal for equal states
    # How many tokens back the context last stood, if a state is new only in a later answer; else 0
    distances: I64
    is_new: Flags  # whether it may be the token's if the text is one answer; no state is so twice

    def __getitem__(self, part: slice) -> "States":
        return States(*(getattr(self, each.name)[part] for each in fields(self)))


def tokens_before(tokens: I64, size: int) -> U32:
    """[tokens, size] the tokens before each, from the latest back, filled up with NO_TOKEN."""
    before = np.full((len(tokens), size), NO_TOKEN, np.uint32)
    for distance in range(1, size + 1):
        before[distance:, distance - 1] = tokens[:-distance]
    return before


def of_text(_: Shape, text: Candidate) -> States:
    from wepa_kernels.cpu.claims import digests

    length = len(text.tokens)
    words = np.zeros((length, HYPOTHESES, CONTEXT_WORDS), np.uint32)
    words[:, -1, 0] = text.repeats.of_contexts(LONGEST_CONTEXT)
    before = tokens_before(text.tokens, LONGEST_CONTEXT)[:, None]
    words[:, :, 1:] = np.where(np.arange(LONGEST_CONTEXT) < _SIZES[:, None], before, NO_TOKEN)

    places = np.arange(length)[:, None]
    lasts = text.repeats.lasts[SHORTEST_CONTEXT - 1 :, :-1].T
    distances = (places - lasts) * (lasts >= 0)
    distances[:, -1] = 0  # the longest context has its count
    steps_from_own = np.arange(HYPOTHESES) - np.count_nonzero(distances, axis=1)[:, None]
    # A longer context must not reach before the text, or it would be the token's own once more.
    is_new = (steps_from_own == 0) | ((steps_from_own == 1) & (places >= _SIZES))
    named = digests(words.reshape(-1, CONTEXT_WORDS)).reshape(length, HYPOTHESES)
    return States(words, named, distances, is_new)
