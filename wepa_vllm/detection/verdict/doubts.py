"""The words in a marked passage that the model would hardly have drawn. No verdict depends on them.

A token's *strangeness* is the nats by which it lay behind the model's favourite. A rare token that
was really drawn owes that to its noise, so a large Gumbel number under the key is taken off.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from wepa_kernels.layout import F64, Flags
from wepa_vllm.detection.common.view import ModelView
from wepa_vllm.detection.evidence.interface import Passage
from wepa_vllm.detection.expectation.rivals import finite_logprobs
from wepa_vllm.detection.text.candidates import Candidate
from wepa_vllm.detection.text.traits import Trait, Traits, has
from wepa_vllm.detection.verdict.spans import Runs

# These were set on the large model's answers to the tuning prompts, so that few untouched answers
# show a doubt.
_LIMIT_WITH_PROMPT = 2.5
_LIMIT_WITHOUT = 10.0
# With no prompt, an answer's first words surprise the model whoever wrote them.
_OPENING_NATS = 12.0
_OPENING_TOKENS = 25
# Hot text has many strange tokens. The limit rises with the strangeness that this share stays
# under.
_HEAT_QUANTILE = 0.85
_USUAL_HEAT = 1.2
_PER_HEAT = 3.0
_STRANGE_SHARE = 0.2  # of tokens; a person's text has more that are over the limit
_USUAL_GUMBEL = 3.0  # one token in 20 has more by chance
_WORD_TOKENS = 4  # on either side of a token, in scripts that have no spaces


def _strangeness(view: ModelView) -> F64:
    logprobs = finite_logprobs(view)
    return np.maximum(logprobs[:, 1] - logprobs[:, 0], 0)


def _opens_the_text(view: ModelView, passage: Passage) -> bool:
    """Whether the answer that holds this passage seems to begin with the text."""
    if passage.begin < _OPENING_TOKENS:
        return True
    is_strange = _strangeness(view[: passage.begin]) > _LIMIT_WITH_PROMPT
    return view.prompted and bool(is_strange.mean() < _STRANGE_SHARE)


def excess(view: ModelView, passage: Passage, answer_start: int) -> F64:
    """[the passage's tokens] the nats by which each is stranger than the limit."""
    behind = _strangeness(view[passage.begin : passage.end])
    heat = max(0.0, float(np.quantile(behind, _HEAT_QUANTILE)) - _USUAL_HEAT)
    if passage.gumbel is not None:
        behind -= passage.gumbel * (passage.gumbel > _USUAL_GUMBEL)
    if view.prompted and answer_start == 0:
        return behind - _LIMIT_WITH_PROMPT - _PER_HEAT * heat
    places = np.arange(passage.begin, passage.end) - answer_start
    return behind - _LIMIT_WITHOUT - heat - _OPENING_NATS * np.exp(-places / _OPENING_TOKENS)


def _joins_the_last(traits: Traits) -> Flags:
    """[tokens] whether each is part of the same word or number as the token before it."""
    is_wordy = has(traits, Trait.LETTERS | Trait.DIGIT)
    return is_wordy & np.append(False, is_wordy[:-1]) & ~has(traits, Trait.AFTER_SPACE)


def _words(is_doubted: Flags, traits: Traits) -> Iterator[tuple[int, int]]:
    """The runs of doubted tokens, widened to whole words."""
    joins = _joins_the_last(traits)
    is_doubted = is_doubted & ~has(traits, Trait.BLANK)  # white space changes no meaning
    for _ in range(_WORD_TOKENS):
        is_doubted[1:] |= is_doubted[:-1] & joins[1:]
        is_doubted[:-1] |= is_doubted[1:] & joins[1:]
    edges = np.flatnonzero(np.diff(is_doubted, prepend=False, append=False)).tolist()
    return zip(edges[::2], edges[1::2], strict=True)


def doubted(text: Candidate, passages: Sequence[Passage], shown: Runs) -> Runs:
    """The runs of doubted words in what is shown of the passages. The text must have a view."""
    assert text.view is not None
    is_doubted = np.zeros(len(text.tokens), bool)
    for number, passage in enumerate(sorted(passages, key=lambda each: each.begin)):
        # A prompt is that of the first answer. A later passage may be another, or other text may
        # stand before it, and then the model has not seen what led to it.
        is_first = number == 0 and _opens_the_text(text.view, passage)
        over = excess(text.view, passage, 0 if is_first else passage.begin)
        is_doubted[passage.begin : passage.end] |= over > 0
    is_shown = np.zeros_like(is_doubted)
    for begin, end in shown:
        is_shown[begin:end] = True
    return list(_words(is_doubted & is_shown, text.traits))
