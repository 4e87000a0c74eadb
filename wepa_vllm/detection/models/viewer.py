"""The stage that gives candidates the model's view, within a call's limits."""

import contextlib
import time
from collections.abc import Container, Generator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import islice

from wepa_vllm.detection.common.control import UNLIMITED, Control
from wepa_vllm.detection.common.prompt import Prompt
from wepa_vllm.detection.common.result import Note
from wepa_vllm.detection.common.view import ModelView
from wepa_vllm.detection.models import framing
from wepa_vllm.detection.models.protocol import LanguageModel, ModelUnavailable, Pass
from wepa_vllm.detection.text.candidates import Candidate, TokenizedInput, TokenizerNumber
from wepa_vllm.detection.text.tokenizer import TextTokenizer

WITHOUT_MODEL = "without_model"  # a note's code
_SHORTEST_PASS = 4  # tokens
_LEAST_SHARE = 0.05  # a spelling with less is not worth a pass of the model


class Viewer:
    """Serves one call. Once the model has failed, it is not asked again."""

    def __init__(
        self,
        model: LanguageModel | None,
        tokenizer: TextTokenizer | None,
        prompt: Prompt | None = None,
        control: Control = UNLIMITED,
    ) -> None:
        self._model = model
        self._tokenizer = tokenizer
        self._prompt = prompt
        self._control = control
        self._deadline = control.began + control.max_model_seconds
        self._tokens_left = control.max_model_tokens
        self.problem: str | None = None if model else "this detector has no model"

    def _checkpoint(self) -> None:
        self._control.checkpoint()
        if time.monotonic() > self._deadline:
            raise ModelUnavailable("the model ran out of time for this call; send less text")

    @cached_property
    def _context(self) -> list[int]:
        assert self._model is not None
        return framing.render(self._model, self._prompt, self._checkpoint)

    def _passes(self, model: LanguageModel, candidate: Candidate) -> list[Pass]:
        if candidate.tokens.max() >= model.vocabulary:
            raise ModelUnavailable("some tokens are outside the model's vocabulary")
        tokens = candidate.tokens.tolist()
        before = self._context
        if model.max_length < _SHORTEST_PASS:
            raise ModelUnavailable("the model's context is too short to read a text")
        if self._tokenizer:
            before = framing.before_answer(before, tokens, self._tokenizer)
        return list(framing.passes(before, tokens, model.max_length))

    def _views(
        self, model: LanguageModel, wanted: Sequence[Candidate]
    ) -> Generator[ModelView, None, None]:
        size = sum(len(candidate.tokens) for candidate in wanted)
        if size > self._tokens_left:
            limit = self._control.max_model_tokens
            raise ModelUnavailable(f"the model takes at most {limit} tokens a call")
        self._tokens_left -= size
        cut = [self._passes(model, candidate) for candidate in wanted]
        views = model.score([each for passes in cut for each in passes], self._checkpoint)
        for passes in cut:
            yield ModelView.joined(list(islice(views, len(passes))), bool(self._prompt))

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

    def of_inputs(
        self, inputs: Sequence[TokenizedInput], tokenizers: Container[TokenizerNumber]
    ) -> list[tuple[TokenizedInput, tuple[Note, ...]]]:
        """Each input with a view of its likely candidates, or else with a note that says why not.

        Only candidates under `tokenizers` are read.
        """
        readable = (each for item in inputs for each in item.testable)
        wanted = [
            each for each in readable if each.tokenizer in tokenizers and each.share >= _LEAST_SHARE
        ]
        viewed = dict(zip(wanted, self.with_views(wanted), strict=True))
        note = Note(WITHOUT_MODEL, f"tested without the model: {self.problem}")
        notes = {each: (note,) for each in wanted if not viewed[each].view}
        seen = (TokenizedInput([viewed.get(each, each) for each in i.candidates]) for i in inputs)
        return [(item, notes.get(item.likeliest, ())) for item in seen]
