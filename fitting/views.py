"""Examples as detectors of each sort see them: with a model's view, or with no tokenizer."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from fitting.examples import Example
from testbed.prompts import as_prompt
from wepa_vllm.detection.common.view import ModelView
from wepa_vllm.detection.evidence.ring.prior import Regime
from wepa_vllm.detection.models.protocol import LanguageModel
from wepa_vllm.detection.models.viewer import Viewer
from wepa_vllm.detection.text.tokenizer import TextTokenizer

_UNEDITED = Regime.UNTOUCHED, Regime.HOT
_HALF_PRECISION_ERROR = 0.07  # of a logprob; bfloat16 holds a logit of 20 in steps of 0.125


def _in_half_precision(view: ModelView, rng: np.random.Generator) -> ModelView:
    """The view a little off, as it is where a server computes its logits in bfloat16."""
    is_token = view.logprobs[:, 1:] == view.logprobs[:, :1]
    errors = rng.normal(0, _HALF_PRECISION_ERROR, is_token.shape).astype(np.float32)
    top = view.logprobs[:, 1:] + errors
    as_favourite = top[range(len(top)), is_token.argmax(axis=1)]
    of_token = np.where(is_token.any(axis=1), as_favourite, view.logprobs[:, 0])
    order = np.argsort(-top, axis=1)
    top, favourites = (np.take_along_axis(each, order, 1) for each in (top, view.favourites))
    return ModelView(np.column_stack([of_token, top]), favourites, view.prompted)


def viewed(
    plain: Iterable[Example],
    model: LanguageModel,
    tokenizer: TextTokenizer,
    prompts_too: bool = True,
) -> Iterator[Example]:
    """Each example viewed without its prompt, and some with it too."""
    rng = np.random.default_rng(0)
    for number, example in enumerate(plain):
        prompts = [None]
        if prompts_too and (example.regime in _UNEDITED or number % 7 == 0):
            prompts.append(as_prompt(example.answer.prompt))
        for prompt in prompts:
            viewer = Viewer(model, tokenizer, prompt)
            (seen,) = viewer.with_views([example.candidate])
            if seen.view and rng.random() < 0.5:
                seen = replace(seen, view=_in_half_precision(seen.view, rng))
            yield replace(example, candidate=seen)


def some_without_tokenizer(plain: Iterable[Example]) -> Iterator[Example]:
    """The examples, with every seventh as a detector that has no tokenizer gets it."""
    for number, example in enumerate(plain):
        unknown = replace(example.candidate, traits=example.candidate.traits * 0)
        yield example if number % 7 else replace(example, candidate=unknown)
