"""An input as the token sequences that get tested, and the way back to offsets in the input."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wepa_kernels.layout import I64
from wepa_vllm.detection.cleaning import spellings
from wepa_vllm.detection.model_view import ModelView
from wepa_vllm.detection.result import Span
from wepa_vllm.detection.tokenizer import TextTokenizer
from wepa_vllm.key import MAX_TOKEN_ID, indices

_SENT_WEIGHT = 0.9


@dataclass(frozen=True)
class Reading:
    tokens: I64
    offsets: I64 | None  # [tokens, 2] characters of the input as sent
    weight: float  # share of alpha; an input's readings sum to 1
    view: ModelView | None = None


class TooLong(ValueError):
    pass


def read(
    item: str | Sequence[int],
    tokenizer: TextTokenizer | None,
    max_tokens: float = math.inf,
    vocabulary: int = MAX_TOKEN_ID + 1,
) -> list[Reading]:
    """The input as sent comes first."""
    if not isinstance(item, str):
        tokens = indices("token ids", item, vocabulary)
        if len(tokens) > max_tokens:
            raise TooLong
        return [Reading(tokens, None, 1.0)]
    if tokenizer is None:
        raise ValueError("a string needs the model's tokenizer; give one, or send token ids")
    distinct: dict[bytes, tuple[I64, I64]] = {}
    for spelling in spellings(item):
        tokens, offsets = tokenizer.encode(spelling.text)
        if not distinct and len(tokens) > max_tokens:
            raise TooLong
        if len(tokens) or not distinct:
            distinct.setdefault(tokens.tobytes(), (tokens, spelling.origins[offsets]))
    sent, *others = distinct.values()
    return [Reading(*sent, _SENT_WEIGHT if others else 1.0)] + [
        Reading(*other, (1 - _SENT_WEIGHT) / len(others)) for other in others
    ]


def locate(sent: Reading, reading: Reading, begin: int, end: int) -> Span:
    """Tokens `begin` to `end` of a reading, as offsets into the input as sent."""
    if sent.offsets is None or reading.offsets is None:
        return Span(None, None, begin, end)
    first, last = int(reading.offsets[begin, 0]), int(reading.offsets[end - 1, 1])
    if reading is not sent:
        begin = int(np.searchsorted(sent.offsets[:, 1], first, side="right"))
        end = int(np.searchsorted(sent.offsets[:, 0], last))
    return Span(first, last, begin, end)


def total_tokens(inputs: list[list[Reading]]) -> int:
    return sum(len(reading.tokens) for readings in inputs for reading in readings)
