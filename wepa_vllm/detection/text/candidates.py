"""An input as the token sequences that get tested, and the way back to offsets in the input."""

import copy
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import TypeAlias

import numpy as np

from wepa_kernels.layout import I64
from wepa_vllm.arguments import MAX_TOKEN_ID, indices
from wepa_vllm.detection.common.control import UNLIMITED, Checkpoint
from wepa_vllm.detection.common.result import Span
from wepa_vllm.detection.common.view import ModelView
from wepa_vllm.detection.text import sizing
from wepa_vllm.detection.text.originals import Original, Spelling, originals
from wepa_vllm.detection.text.originals.spelling import well_formed
from wepa_vllm.detection.text.repeats import Repeats
from wepa_vllm.detection.text.sizing import TooLong
from wepa_vllm.detection.text.tokenizer import TextTokenizer
from wepa_vllm.detection.text.traits import Traits

# A tokenizer's place among the detector's. The model reads only the first. None for token ids.
TokenizerNumber: TypeAlias = int | None

TESTED_TOKENS = 4  # fewer are not tested
_BETWEEN_PIECES = 8  # characters; reordered pieces that lie this close make one span


class Offsets:
    """Where a text's tokens stand. Most misses never ask, so this can wait until one does."""

    def __init__(self, source: I64 | tuple[TextTokenizer, str]) -> None:
        self._source = source

    def __call__(self) -> I64:
        """[tokens, 2] characters."""
        source = self._source
        if isinstance(source, tuple):
            tokenizer, text = source
            self._source = source = tokenizer.encode(text)[1]
        return source

    def __reduce__(self) -> tuple[type, tuple[I64]]:
        return Offsets, (self(),)


def _encoded(text: str, tokenizer: TextTokenizer, locates: bool) -> tuple[I64, Offsets]:
    if locates:
        tokens, known = tokenizer.encode(text)
        return tokens, Offsets(known)
    return tokenizer.tokens(text), Offsets((tokenizer, text))


@dataclass(frozen=True, eq=False)
class Candidate:
    """One guess at the tokens that the model wrote."""

    tokens: I64
    traits: Traits
    share: float  # the chance that it is the original; under one tokenizer they sum to at most 1
    spelling: Spelling | None = None  # None for an input of token ids
    offsets: Offsets | None = None  # in the spelling
    view: ModelView | None = None
    tokenizer: TokenizerNumber = None

    @classmethod
    def of(
        cls, spelling: Spelling, share: float, tokenizer: TextTokenizer, locates: bool = True
    ) -> "Candidate":
        """Tokenize a spelling. `locates` says that the offsets will likely be wanted."""
        tokens, offsets = _encoded(spelling.text, tokenizer, locates)
        return cls(tokens, tokenizer.traits.of(tokens), share, spelling, offsets)

    def part(self, part: slice) -> "Candidate":
        """Some of the tokens, as a text of their own."""
        if part.start == 0 and part.stop >= len(self.tokens):
            return self
        view = self.view and self.view[part]
        return Candidate(self.tokens[part], self.traits[part], self.share, view=view)

    @cached_property
    def repeats(self) -> Repeats:
        return Repeats.of(self.tokens)

    def passing_copy(self) -> "Candidate":
        """A copy that shares the `repeats` counted so far, and leaves no new ones on this text.

        They take many times the room of the tokens, which a pool of many texts cannot spare.
        """
        return copy.copy(self)

    @property
    def undone(self) -> list[str]:
        return list(self.spelling.undone) if self.spelling else []


@dataclass(frozen=True)
class TokenizedInput:
    candidates: list[Candidate]  # by tokenizer; under each, the input as sent comes first

    @property
    def tokenizers(self) -> list[TokenizerNumber]:
        return list(dict.fromkeys(each.tokenizer for each in self.candidates))

    def under(self, tokenizer: TokenizerNumber) -> "TokenizedInput":
        if self.candidates[0].tokenizer == self.candidates[-1].tokenizer:
            return self
        return TokenizedInput([each for each in self.candidates if each.tokenizer == tokenizer])

    @property
    def is_string(self) -> bool:
        return self.sent.spelling is not None

    @property
    def testable(self) -> list[Candidate]:
        """The candidates of each tokenizer under which the input is long enough to test."""
        readings = map(self.under, self.tokenizers)
        long_enough = (each for each in readings if len(each.sent.tokens) >= TESTED_TOKENS)
        return [candidate for reading in long_enough for candidate in reading.candidates]

    @property
    def sent(self) -> Candidate:
        return self.candidates[0]

    @property
    def likeliest(self) -> Candidate:
        """The likeliest candidate under the first tokenizer."""
        first = self.under(self.sent.tokenizer)
        return max(first.candidates, key=lambda candidate: candidate.share)

    def locate(self, candidate: Candidate, passages: list[tuple[int, int]]) -> list[Span]:
        """Turn passages of a candidate's tokens into spans of the input as sent, in order."""
        spelling = candidate.spelling
        sent = self.under(candidate.tokenizer).sent
        if spelling is None or candidate.offsets is None or sent.offsets is None:
            return [Span(None, None, begin, end) for begin, end in passages]
        offsets = candidate.offsets()
        sent_offsets = sent.offsets()
        characters = [(int(offsets[begin, 0]), int(offsets[end - 1, 1])) for begin, end in passages]
        if offsets is sent_offsets:
            pairs = zip(characters, passages, strict=True)
            return [Span(*in_characters, *in_tokens) for in_characters, in_tokens in pairs]
        sources = sorted(part for start, end in characters for part in spelling.sources(start, end))
        spans: list[Span] = []
        for start, end in sources:
            if spelling.joints and spans and start - (spans[-1].end or 0) <= _BETWEEN_PIECES:
                start = spans.pop().start or 0
            token_start = int(np.searchsorted(sent_offsets[:, 1], start, side="right"))
            token_end = int(np.searchsorted(sent_offsets[:, 0], end))
            spans.append(Span(start, end, token_start, token_end))
        return spans


@dataclass(frozen=True)
class Tokenizing:
    """Makes the candidates of strings and of token ids."""

    tokenizers: Sequence[TextTokenizer]
    max_tokens: float = math.inf  # of one input
    vocabulary: int = MAX_TOKEN_ID + 1
    checkpoint: Checkpoint = UNLIMITED.checkpoint
    locates: bool = True  # as in `Candidate.of`

    def __call__(self, items: Sequence[str | Sequence[int]]) -> list[TokenizedInput]:
        texts = [well_formed(item) for item in items if isinstance(item, str)]
        if texts and not self.tokenizers:
            raise ValueError("a string needs the model's tokenizer; give one, or send token ids")
        by_tokenizer = [self._of_strings(texts, number) for number in range(len(self.tokenizers))]
        strings = (TokenizedInput(list(chain(*each))) for each in zip(*by_tokenizer, strict=True))
        return [next(strings) if isinstance(item, str) else self._of_ids(item) for item in items]

    def _of_ids(self, ids: Sequence[int]) -> TokenizedInput:
        tokens = indices("token ids", ids, self.vocabulary)
        if len(tokens) > self.max_tokens:
            raise TooLong
        traits = np.zeros(len(tokens), np.uint16)
        if self.tokenizers:
            traits = self.tokenizers[0].traits.of(tokens)
        return TokenizedInput([Candidate(tokens, traits, 1.0)])

    def _of_strings(self, texts: list[str], number: int) -> list[list[Candidate]]:
        """Each text's candidates under one tokenizer.

        Each step takes all the texts in a row, so that its code and data stay in the cache.
        """
        tokenizer = self.tokenizers[number]
        for text in texts:
            sizing.check(text, tokenizer.count_long, self.max_tokens, self.checkpoint)
        encoded = [_encoded(text, tokenizer, self.locates) for text in texts]
        if any(len(tokens) > self.max_tokens for tokens, _ in encoded):
            raise TooLong
        spellings = list(map(Spelling.sent, texts))
        as_sent = [
            Candidate(tokens, tokenizer.traits.of(tokens), 1.0, spelling, offsets, tokenizer=number)
            for spelling, (tokens, offsets) in zip(spellings, encoded, strict=True)
        ]
        guesses = [originals(spelling, tokenizer.count) for spelling in spellings]
        return [
            self._with_guesses(sent, its_guesses, tokenizer)
            for sent, its_guesses in zip(as_sent, guesses, strict=True)
        ]

    def _with_guesses(
        self, sent: Candidate, guesses: list[Original], tokenizer: TextTokenizer
    ) -> list[Candidate]:
        """The text as sent, then the guesses at its original. Equal ones pool their shares."""
        as_sent, *others = guesses
        if not others:
            return [sent]
        distinct = {sent.tokens.tobytes(): replace(sent, share=as_sent.share)}
        for original in others:
            self.checkpoint()
            candidate = Candidate.of(original.spelling, original.share, tokenizer, self.locates)
            if twin := distinct.get(candidate.tokens.tobytes()):
                candidate = replace(twin, share=twin.share + candidate.share)
            if len(candidate.tokens):
                distinct[candidate.tokens.tobytes()] = replace(candidate, tokenizer=sent.tokenizer)
        return list(distinct.values())


def total_tokens(inputs: Iterable[TokenizedInput]) -> int:
    return sum(len(candidate.tokens) for item in inputs for candidate in item.candidates)
