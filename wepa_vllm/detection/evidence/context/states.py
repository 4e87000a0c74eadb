"""The states that may have marked each token of a text. They depend on no secret.

A token's first hypothesis is its own state, by the rule of `wepa_kernels.reference.contexts`. Where
earlier text was cut away, the true context may have been longer, so the second has one more token.
No two hypotheses of a text are the same state: a context is offered only where it stands for the
first time, or with its count.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from wepa_kernels.layout import (
    CONTEXT_WORDS,
    HYPOTHESES,
    I64,
    LONGEST_CONTEXT,
    NO_TOKEN,
    SHORTEST_CONTEXT,
    U32,
)
from wepa_vllm.automata.shapes import Shape
from wepa_vllm.detection.text.candidates import Candidate


@dataclass(frozen=True)
class States:
    words: U32  # [tokens, ...] what the noise function needs to know of each token's hypotheses
    usable: NDArray[np.bool_]  # [tokens, HYPOTHESES] no state may be usable twice

    def __getitem__(self, part: slice) -> "States":
        return States(self.words[part], self.usable[part])


def tokens_before(tokens: I64, size: int) -> U32:
    """[tokens, size] the tokens before each, from the latest back, filled up with NO_TOKEN."""
    before = np.full((len(tokens), size), NO_TOKEN, np.uint32)
    for distance in range(1, size + 1):
        before[distance:, distance - 1] = tokens[:-distance]
    return before


def of_text(_: Shape, text: Candidate) -> States:
    tokens = text.tokens
    pairs, triples, quadruples = map(
        text.repeats.of_contexts, range(SHORTEST_CONTEXT, LONGEST_CONTEXT + 1)
    )
    own_size = SHORTEST_CONTEXT + (pairs > 0) + (triples > 0).astype(np.int64)
    sizes = own_size[:, None] + np.arange(HYPOTHESES)

    words = np.empty((len(tokens), HYPOTHESES, CONTEXT_WORDS), np.uint32)
    words[:, :, 0] = quadruples[:, None]
    in_context = np.arange(LONGEST_CONTEXT) < sizes[:, :, None]
    words[:, :, 1:] = np.where(
        in_context, tokens_before(tokens, LONGEST_CONTEXT)[:, None], NO_TOKEN
    )

    # A longer context must not reach before the text, or it would be the token's own once more.
    usable = sizes <= np.minimum(np.arange(len(tokens)), LONGEST_CONTEXT)[:, None]
    usable[:, 0] = True
    return States(words, usable)
