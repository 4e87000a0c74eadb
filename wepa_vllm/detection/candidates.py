"""An input as the token sequences that get tested, and the way back to offsets in the input."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from wepa_kernels.layout import I64
from wepa_vllm.arguments import MAX_TOKEN_ID, indices
from wepa_vllm.detection.model.view import ModelView
from wepa_vllm.detection.originals import spellings
from wepa_vllm.detection.result import Span
from wepa_vllm.detection.tokenizer import TextTokenizer

_SENT_SHARE = 0.9


@dataclass(frozen=True, eq=False)
class Candidate:
    """One guess at the tokens that the model wrote."""

    tokens: I64
    offsets: I64 | None  # [tokens, 2] characters of the input as sent
    share: float  # of alpha; an input's candidates sum to 1
    view: ModelView | None = None


@dataclass(frozen=True)
class TokenizedInput:
    candidates: list[Candidate]  # the input as sent comes first

    @property
    def sent(self) -> Candidate:
        return self.candidates[0]

    def locate(self, candidate: Candidate, begin: int, end: int) -> Span:
        """Tokens `begin` to `end` of a candidate, as offsets into the input as sent."""
        if self.sent.offsets is None or candidate.offsets is None:
            return Span(None, None, begin, end)
        first, last = int(candidate.offsets[begin, 0]), int(candidate.offsets[end - 1, 1])
        if candidate is not self.sent:
            begin = int(np.searchsorted(self.sent.offsets[:, 1], first, side="right"))
            end = int(np.searchsorted(self.sent.offsets[:, 0], last))
        return Span(first, last, begin, end)


class TooLong(ValueError):
    pass


def tokenize(
    item: str | Sequence[int],
    tokenizer: TextTokenizer | None,
    max_tokens: float = math.inf,
    vocabulary: int = MAX_TOKEN_ID + 1,
) -> TokenizedInput:
    if not isinstance(item, str):
        tokens = indices("token ids", item, vocabulary)
        if len(tokens) > max_tokens:
            raise TooLong
        return TokenizedInput([Candidate(tokens, None, 1.0)])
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
    rest = [Candidate(*other, (1 - _SENT_SHARE) / len(others)) for other in others]
    return TokenizedInput([Candidate(*sent, _SENT_SHARE if others else 1.0), *rest])


def total_tokens(inputs: Iterable[TokenizedInput]) -> int:
    return sum(len(candidate.tokens) for item in inputs for candidate in item.candidates)
