"""The stage that gives candidates the model's view, within a call's limits."""

import contextlib
import time
from collections.abc import Generator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import islice

from wepa_vllm.detection.common.options import Options
from wepa_vllm.detection.common.view import ModelView
from wepa_vllm.detection.expectation.model import framing
from wepa_vllm.detection.expectation.model.protocol import LanguageModel, ModelUnavailable, Pass
from wepa_vllm.detection.text.candidates import Candidate
from wepa_vllm.detection.text.tokenizer import TextTokenizer


class Viewer:
    """Serves one call. Once the model has failed, it is not asked again."""

    def __init__(
        self, model: LanguageModel | None, tokenizer: TextTokenizer | None, options: Options
    ) -> None:
        self._model = model
        self._tokenizer = tokenizer
        self._options = options
        self._deadline = time.monotonic() + options.max_model_seconds
        self._room = options.max_model_tokens
        self.problem: str | None = None if model else "this detector has no model"

    def _checkpoint(self) -> None:
        self._options.checkpoint()
        if time.monotonic() > self._deadline:
            raise ModelUnavailable("the model ran out of time for this call; send less text")

    @cached_property
    def _context(self) -> list[int]:
        assert self._model is not None
        return framing.render(self._model, self._options.prompt, self._checkpoint)

    def _passes(self, model: LanguageModel, candidate: Candidate) -> list[Pass]:
        if candidate.tokens.max() >= model.vocabulary:
            raise ModelUnavailable("some tokens are outside the model's vocabulary")
        tokens = candidate.tokens.tolist()
        before = self._context
        if self._tokenizer:
            before = framing.before_answer(before, tokens, self._tokenizer)
        return list(framing.passes(before, tokens, model.max_length))

    def _views(
        self, model: LanguageModel, wanted: Sequence[Candidate]
    ) -> Generator[ModelView, None, None]:
        size = sum(len(candidate.tokens) for candidate in wanted)
        if size > self._room:
            limit = self._options.max_model_tokens
            raise ModelUnavailable(f"the model takes at most {limit} tokens a call")
        self._room -= size
        cut = [self._passes(model, candidate) for candidate in wanted]
        views = model.score([each for passes in cut for each in passes], self._checkpoint)
        for passes in cut:
            yield ModelView.joined(list(islice(views, len(passes))), bool(self._options.prompt))

    def with_views(self, wanted: Sequence[Candidate]) -> list[Candidate]:
        """The candidates, each with the model's view of it.

        Those that the model could not get to come back as they were, and `problem` says why.
        """
        viewed: list[Candidate] = []
        if self._model and wanted and not self.problem:
            try:
                with contextlib.closing(self._views(self._model, wanted)) as views:
                    for candidate, view in zip(wanted, views, strict=True):
                        viewed.append(replace(candidate, view=view))
            except ModelUnavailable as error:
                self.problem = str(error)
        return [*viewed, *wanted[len(viewed) :]]
