"""Fit the likelihood test's weights: python -m fitting --model MODEL --chat PROMPTS.jsonl

Two small networks, one with a model's view and one without, give each token its mixture and its
edit chances under each regime. They maximise the expected evidence on marked text. Whatever they
learn, p-values stay valid; only the power changes.
"""

import argparse
import json
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.evaluation.cached_model import CachedModel
from benchmarks.evaluation.model import Model
from benchmarks.evaluation.store import (
    Store,
    add_corpus_flags,
    as_prompt,
    instructions,
    split_prompts,
)
from fitting import answers, training
from fitting.examples import Editor, Example, examples
from wepa_vllm.detection import prior
from wepa_vllm.detection.model.view import ModelView
from wepa_vllm.detection.model.viewing import Viewer
from wepa_vllm.detection.options import Options
from wepa_vllm.detection.tokenizer import TextTokenizer

_TEXT_COPIES = 6
_UNEDITED = prior.Regime.UNTOUCHED, prior.Regime.HOT


def _in_half_precision(view: ModelView, rng: np.random.Generator) -> ModelView:
    """Servers compute logits in bfloat16, so the view that they give is a little off."""
    own_is = view.logprobs[:, 1:] == view.logprobs[:, :1]
    top = view.logprobs[:, 1:] + rng.normal(0, 0.07, own_is.shape).astype(np.float32)
    own = np.where(
        own_is.any(axis=1), top[range(len(top)), own_is.argmax(axis=1)], view.logprobs[:, 0]
    )
    order = np.argsort(-top, axis=1)
    top, favourites = (np.take_along_axis(each, order, 1) for each in (top, view.favourites))
    return ModelView(np.column_stack([own, top]), favourites, view.prompted)


def viewed(
    plain: Iterable[Example], model: CachedModel, tokenizer: TextTokenizer
) -> Iterator[Example]:
    """Each without its prompt, and some with it too."""
    rng = np.random.default_rng(0)
    for number, example in enumerate(plain):
        with_prompt = example.regime in _UNEDITED or number % 5 == 0
        for prompt in [None, as_prompt(example.answer.prompt)][: 1 + with_prompt]:
            (seen,) = Viewer(model, tokenizer, Options(prompt=prompt)).with_views(
                [example.candidate]
            )
            if seen.view and rng.random() < 0.5:
                seen = replace(seen, view=_in_half_precision(seen.view, rng))
            yield replace(example, candidate=seen)


def without_tokenizer(plain: Iterable[Example]) -> Iterator[Example]:
    """Every seventh as a detector with no tokenizer gets it."""
    for number, example in enumerate(plain):
        unknown = replace(example.candidate, traits=example.candidate.traits * 0)
        yield example if number % 7 else replace(example, candidate=unknown)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_corpus_flags(parser)
    parser.add_argument("--out", type=Path, default=Path(prior.__file__).with_name("weights.json"))
    args = parser.parse_args()

    model, store = Model(args.model), Store(args.cache, args.model)
    tokenizer = TextTokenizer(model.tokenizer)
    cached = CachedModel(store, model.tokenizer, model.vocabulary, lambda: model.network)
    prompts, _ = answers.split(split_prompts(instructions(args.chat))[1])
    marked = answers.for_fitting(model, store, prompts)
    editor = Editor(tokenizer, marked)
    copies = (examples(editor, marked, copy, with_model=False) for copy in range(_TEXT_COPIES))
    with_views = viewed(examples(editor, marked, 0, with_model=True), cached, tokenizer)
    plans = {  # the examples, the hidden layers, and the decay of weights
        "text": (without_tokenizer(each for copy in copies for each in copy), [40], 0.03),
        "model": (with_views, [96, 64], 0.1),
    }
    weights = {}
    for name, (chosen, hidden, decay) in plans.items():
        data = training.tokens_of(list(chosen))
        student = training.train(data, hidden, 3000, decay)
        print(f"{name}: nats a token by regime:", training.nats_by_regime(student, data))
        weights[name] = student.stored()
    args.out.write_text(json.dumps(weights, separators=(",", ":")) + "\n")


if __name__ == "__main__":
    main()
