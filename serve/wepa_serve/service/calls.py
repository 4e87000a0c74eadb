"""One detection call: what it asks, its limits, and what its caller is shown."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from wepa_serve.bulk.results import score_each
from wepa_serve.reports import inputs as named_inputs
from wepa_serve.reports.signing import Asked, Signer
from wepa_serve.service import protocol
from wepa_serve.service.protocol import DetectRequest, Refusal, WatermarkDetection
from wepa_serve.service.receipts import FilePool
from wepa_vllm import Detection
from wepa_vllm.internal import (
    BadPrompt,
    Checkpoint,
    Control,
    Evidence,
    Note,
    Options,
    Pipeline,
    Pool,
    Prompt,
)
from wepa_vllm.internal.models import WITHOUT_MODEL
from wepa_vllm.internal.text import TokenizedInput, TooLong, total_tokens


@dataclass(frozen=True)
class Question:
    """A request, with what the page adds to one. Both mappings go by an input's index."""

    request: DetectRequest
    prompts: Mapping[int, Prompt] = field(default_factory=dict)
    places: Mapping[int, Mapping[str, Any]] = field(default_factory=dict)  # in files that we read
    file_pool: FilePool | None = None
    max_texts: int = protocol.MAX_TEXTS

    @classmethod
    def parse(cls, body: bytes) -> "Question":
        request = DetectRequest.parse(body)
        return cls(request, request.own_prompts())

    @cached_property
    def items(self) -> list[Any]:
        return self.request.items()


def tokenize(
    pipeline: Pipeline, question: Question, checkpoint: Checkpoint
) -> list[TokenizedInput]:
    items = question.items
    if len(items) > question.max_texts:
        raise Refusal(400, "too_large", f"more than {question.max_texts} texts", "input")
    inputs = []
    tokens_left = protocol.MAX_TOKENS
    for index, item in enumerate(items):
        checkpoint()
        try:
            inputs.append(pipeline.tokenize(item, tokens_left, checkpoint))
        except TooLong:
            problem = f"more than {protocol.MAX_TOKENS} tokens in one call"
            raise Refusal(400, "too_large", problem, "input") from None
        except ValueError as error:
            raise Refusal(400, "invalid_request", f"input {index}: {error}", "input") from None
        tokens_left -= len(inputs[-1].sent.tokens)
    return inputs


@dataclass(frozen=True)
class Results:
    each: list[Detection]
    pooled: Detection | None


@dataclass(frozen=True)
class Call:
    """A call that was admitted."""

    pipeline: Pipeline  # with the model that the call named, and the keys that its caller may test
    model_name: str
    question: Question
    options: Options
    inputs: list[TokenizedInput]
    is_long: bool
    verdict_only: bool

    def _score(self, control: Control) -> list[Evidence]:
        prompts = self.question.prompts
        if not prompts or not self.pipeline.wants_model(self.options):
            return self.pipeline.score(self.inputs, self.options, control)
        # Texts with prompts of their own go to the model one by one, which would evade its limit.
        if self.pipeline.model and total_tokens(self.inputs) > control.max_model_tokens:
            found = self.pipeline.score(
                self.inputs, replace(self.options, use_model=False), control
            )
            limit = f"the model takes at most {control.max_model_tokens} tokens a call"
            note = Note(WITHOUT_MODEL, f"tested without the model: {limit}")
            return [replace(each, notes=(*each.notes, note)) for each in found]
        pairs = [(item, prompts.get(index)) for index, item in enumerate(self.inputs)]
        if self.question.request.prompts is None:  # the page's, which may come from a file
            return score_each(self.pipeline, pairs, self.options, control)
        found = []
        for index, (item, prompt) in enumerate(pairs):
            try:
                found += self.pipeline.score([item], replace(self.options, prompt=prompt), control)
            except BadPrompt as error:
                raise protocol.bad_prompt(index, error) from None
        return found

    def test(self, checkpoint: Checkpoint) -> Results:
        control = Control(
            checkpoint,
            max_model_tokens=protocol.MAX_MODEL_TOKENS,
            max_model_seconds=protocol.MAX_MODEL_SECONDS,
        )
        found = self._score(control)
        pooled = None
        if self.question.request.pool:
            pooled = self.pipeline.test_pool(Pool.of(found), self.options, control)
            if file_pool := self.question.file_pool:
                pooled = file_pool.roster.noted(file_pool.plan, pooled)
        return Results(self.pipeline.decide(found, self.options), pooled)

    def _named(self, index: int | None) -> named_inputs.Named:
        """How a report names one input, or with no index, the pool of them all."""
        question = self.question
        if index is not None:
            return named_inputs.of_text(question.items[index]) | dict(
                question.places.get(index, {})
            )
        if question.file_pool:
            return question.file_pool.named()
        return named_inputs.of_pooled_texts(question.items)

    def shown(
        self, result: Detection, index: int | None, signer: Signer | None
    ) -> WatermarkDetection:
        fields = protocol.visible(result, self.verdict_only)
        report = None
        if signer:
            prompts = self.question.prompts
            has_prompt = bool(
                self.options.prompt or (prompts if index is None else index in prompts)
            )
            key_ids = list(self.pipeline.selection(self.options).names)
            asked = Asked(self.options, key_ids, self.model_name, has_prompt)
            report = signer.sign(self._named(index), fields, asked)
        return WatermarkDetection(index=index, report=report, **fields)
