"""Tokenizing an input as a detector does, without one."""

import math
from collections.abc import Sequence

from wepa_vllm.detection.text.candidates import TokenizedInput, Tokenizing
from wepa_vllm.detection.text.tokenizer import TextTokenizer


def tokenize(
    item: str | Sequence[int], tokenizer: TextTokenizer | None, max_tokens: float = math.inf
) -> TokenizedInput:
    return Tokenizing([tokenizer] if tokenizer else [], max_tokens)([item])[0]
