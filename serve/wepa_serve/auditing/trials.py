"""The tests that one answer goes through."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from wepa_serve.auditing.texts import TEXT, Texts
from wepa_serve.measuring import edits, handling
from wepa_vllm.internal import BadPrompt, Checkpoint, Options, Pipeline, Prompt
from wepa_vllm.internal.keys import KeyEntry, keyring
from wepa_vllm.internal.models import WITHOUT_MODEL, LanguageModel, ModelView, Pass, Viewer
from wepa_vllm.internal.text import TESTED_TOKENS, TokenizedInput

LENGTHS = (25, 50, 75, 100, 150, 200, 300, 400, 600, 800, 1200, 1600)  # tokens
AS_WRITTEN = "as written"
IN_ITS_JSON = "still in its JSON"  # a form of tool calls and JSON answers alone
_OTHER_KEYS = 10  # that each answer meets, to show false matches


Found = dict[str, bool | None]  # by reader; None where the model failed


def forms(pool: Sequence[str]) -> dict[str, handling.Form]:
    """What may happen to an answer. New words come from `pool`."""
    shared = handling.REVERSIBLE | handling.LOSSY | handling.REORDERED
    names = "wrapped and quoted", "Markdown rendered and copied", "sentences reordered"
    return {
        AS_WRITTEN: lambda text, _: text,
        "10% of words edited": lambda text, rng: edits.of_words(text, 0.1, pool, rng),
        "20% of words edited": lambda text, rng: edits.of_words(text, 0.2, pool, rng),
        **{name: shared[name] for name in names},
    }


class _Remembering:
    """A model that is not asked twice. It is causal, so a pass serves its beginnings too."""

    def __init__(self, model: LanguageModel) -> None:
        self._model = model
        self._seen: list[tuple[Pass, ModelView]] = []
        self._rendered: dict[str, list[int]] = {}
        self.vocabulary = model.vocabulary

    @property
    def max_length(self) -> int:
        return self._model.max_length

    def render(self, prompt: Prompt, checkpoint: Checkpoint) -> list[int]:
        if repr(prompt) not in self._rendered:
            self._rendered[repr(prompt)] = self._model.render(prompt, checkpoint)
        return self._rendered[repr(prompt)]

    def _view(self, wanted: Pass, checkpoint: Checkpoint) -> ModelView:
        for known, view in self._seen:
            same_start = len(known.ids) - known.scored == len(wanted.ids) - wanted.scored
            if same_start and known.ids[: len(wanted.ids)] == wanted.ids:
                return view[: wanted.scored]
        (view,) = self._model.score([wanted], checkpoint)
        self._seen.append((wanted, view))
        return view

    def score(self, passes: Sequence[Pass], checkpoint: Checkpoint) -> Iterator[ModelView]:
        return (self._view(each, checkpoint) for each in passes)


class Trials:
    """Of one answer. `problem` says why the model did not take part in one, if so."""

    def __init__(self, pipeline: Pipeline, options: Options) -> None:
        assert pipeline.model is not None
        self._pipeline = pipeline.with_model(_Remembering(pipeline.model))
        self._options = options
        self.problem: str | None = None

    def _found(
        self, pipeline: Pipeline, options: Options, item: TokenizedInput, key_id: str | None
    ) -> Found:
        (alone,) = pipeline.test([item], replace(options, use_model=False))
        (seen,) = pipeline.test([item], options)
        has_failed = not seen.used_model and seen.num_tokens >= TESTED_TOKENS
        if has_failed:
            self.problem = next(note.text for note in seen.notes if note.code == WITHOUT_MODEL)
        by_text, by_model = (
            key_id in r.key_ids if key_id else r.watermarked for r in (alone, seen)
        )
        return {"alone": by_text, "model": None if has_failed else by_model}

    def found(self, text: str, key: KeyEntry | None) -> Found:
        """Whether a test with all the keys finds this one; or with None, any."""
        item = self._pipeline.tokenize(text)
        return self._found(self._pipeline, self._options, item, key.id if key else None)

    def _under_other_keys(self, text: str, key: KeyEntry, seed: int) -> list[Found]:
        """Each answer has strangers of its own, so that the tests are independent."""
        numbers = range(seed * _OTHER_KEYS, (seed + 1) * _OTHER_KEYS)
        pipelines = (self._pipeline.with_keys([keyring.stranger(key, n)]) for n in numbers)
        item = self._pipeline.tokenize(text)
        options = replace(self._options, keys=None)
        return [self._found(each, options, item, None) for each in pipelines]

    def entropy(self, answer: str | Sequence[int], prompt: Prompt | None) -> float | None:
        """The mean of -log(probability) over the answer's tokens, given its prompt."""
        pipeline = self._pipeline
        sent = pipeline.tokenize(answer).sent
        viewer = Viewer(pipeline.model, pipeline.tokenizer, prompt)
        try:
            view = viewer.with_views([sent])[0].view if len(sent.tokens) else None
        except BadPrompt:  # the route that answered it takes more than the one that renders it
            return None
        return float(np.nan_to_num(-view.logprobs[:, 0]).clip(0, 30).mean()) if view else None

    def all_of(self, texts: Texts, key: KeyEntry, pool: Sequence[str], seed: int) -> dict[str, Any]:
        tokenizer = self._pipeline.tokenizer
        assert tokenizer is not None
        text = texts.met
        tokens = tokenizer.ids(text)
        changed = {
            name: form(text, np.random.default_rng(seed)) for name, form in forms(pool).items()
        }
        if texts.kind != TEXT:
            changed[IN_ITS_JSON] = texts.received
        beginnings = {str(n): tokenizer.decode(tokens[:n]) for n in LENGTHS if n <= len(tokens)}
        return {
            "tokens": len(tokens),
            "forms": {name: self.found(each, key) for name, each in changed.items()},
            "lengths": {length: self.found(each, key) for length, each in beginnings.items()},
            "other_keys": self._under_other_keys(text, key, seed),
        }
