"""Answering detection calls off the event loop, within limits, behind a bounded queue."""

import asyncio
import contextlib
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from typing import TypeVar

from wepa_serve.access.gate import Caller
from wepa_serve.reports import signing
from wepa_serve.service import limits, protocol
from wepa_serve.service.metrics import VERDICTS, DetectionMetrics
from wepa_serve.service.protocol import DetectRequest, DetectResponse, Refusal, WatermarkDetection
from wepa_serve.service.settings import ServiceSettings
from wepa_vllm import Detection
from wepa_vllm.internal import (
    TESTED_TOKENS,
    BadPrompt,
    Catalogue,
    Checkpoint,
    Control,
    Options,
    Pipeline,
    TokenizedInput,
    TooLong,
    UnusableKey,
)

_THREADS_IN_A_LANE = 2
Result = TypeVar("Result")


def give_way(niceness: int) -> None:
    """Lower this thread's priority; only Linux keeps one for each thread."""
    if niceness and sys.platform == "linux":
        with contextlib.suppress(OSError):
            os.nice(niceness)


@contextlib.contextmanager
def _while_wanted() -> Iterator[Checkpoint]:
    """A checkpoint that ends a thread's work once the block is left, as by a cancellation."""
    left = threading.Event()

    def checkpoint() -> None:
        if left.is_set():
            raise CancelledError

    try:
        yield checkpoint
    finally:
        left.set()


@dataclass(frozen=True)
class _Call:
    pipeline: Pipeline  # with the model that the call named
    request: DetectRequest
    options: Options
    inputs: list[TokenizedInput]
    is_long: bool
    verdict_only: bool


class DetectionService:
    def __init__(
        self,
        pipeline: Pipeline,
        names: Sequence[str],
        settings: ServiceSettings,
        metrics: DetectionMetrics,
        niceness: int = 0,
    ) -> None:
        self.metrics = metrics
        self.settings = settings
        self.pipeline = pipeline  # replaced when the keys change
        self._names = names
        self._depth = 0
        # Each kind of work has its own threads. So a refusal waits for no detection, a short call
        # for no long one, and a test of the text alone for no model.
        self._lane: Callable[[str, bool], ThreadPoolExecutor] = cache(
            lambda kind, _: ThreadPoolExecutor(
                _THREADS_IN_A_LANE, f"wepa-{kind}", give_way, (niceness,)
            )
        )
        pipeline.warm_up(rare_too=True)

    def check_queue(self, caller: Caller | None) -> None:
        """Refuse a call if the queue is full. A verifier has a queue of its own."""
        if caller is None and self._depth >= self.settings.queue:
            raise Refusal(429, "queue_full", "the detection queue is full; try again shortly")

    @contextlib.contextmanager
    def in_queue(self, caller: Caller | None) -> Iterator[None]:
        self.check_queue(caller)
        self._depth += 1
        self.metrics.queue_depth.inc()
        try:
            yield
        finally:
            self._depth -= 1
            self.metrics.queue_depth.dec()

    async def _in_lane(self, kind: str, is_long: bool, work: Callable[[], Result]) -> Result:
        try:
            return await asyncio.wrap_future(self._lane(kind, is_long).submit(work))
        except BadPrompt as error:
            raise Refusal(400, "invalid_request", str(error), "prompt") from None
        except UnusableKey as error:
            raise Refusal(400, "invalid_request", f"keys: {error}", "keys") from None

    async def answer(self, body: bytes, caller: Caller | None = None) -> DetectResponse:
        """Answer a call. Cancelling ends the work, and the engine's requests, at a checkpoint."""
        began = time.monotonic()
        with self.in_queue(caller), _while_wanted() as checkpoint:
            is_long = len(body) > limits.SHORT_BODY_BYTES
            call = await self._in_lane(
                "intake", is_long, lambda: self._admit(body, caller, checkpoint)
            )
            pipeline = call.pipeline
            asks_model = pipeline.model is not None and pipeline.wants_model(call.options)
            control = Control(
                checkpoint,
                max_model_tokens=protocol.MAX_MODEL_TOKENS,
                max_model_seconds=protocol.MAX_MODEL_SECONDS,
            )
            results = await self._in_lane(
                "model" if asks_model else "text",
                call.is_long,
                lambda: pipeline.test(call.inputs, call.options, control),
            )
            shown = await self._in_lane("intake", is_long, lambda: self._shown(call, results))

        method = call.options.method
        tokens = sum(result.num_tokens for result in results)
        self.metrics.latency.labels(method).observe(time.monotonic() - began)
        self.metrics.tokens.labels(method).inc(tokens)
        for result in results:
            self.metrics.detections.labels(method, VERDICTS[result.watermarked]).inc()
            if asks_model and not result.used_model and result.num_tokens >= TESTED_TOKENS:
                self.metrics.model_fallbacks.inc()
        if caller:
            caller.record(len(results), tokens)
        return DetectResponse(
            model=call.request.model or self._names[0],
            data=shown,
            usage=protocol.DetectUsage(prompt_tokens=tokens, total_tokens=tokens),
        )

    def _pipeline_for(self, name: str | None, checkpoint: Checkpoint) -> Pipeline:
        """The pipeline with the model or adapter of this name."""
        pipeline = self.pipeline
        model = pipeline.model
        if name is None or name in self._names:
            return pipeline
        known = list(self._names)
        if isinstance(model, Catalogue):
            known += model.names(checkpoint)
            if name in known:
                return pipeline.with_model(model.named(name))
        problem = f"unknown model; this server detects for {', '.join(dict.fromkeys(known))}"
        raise Refusal(404, "model_not_found", problem, "model")

    def _admit(self, body: bytes, caller: Caller | None, checkpoint: Checkpoint) -> _Call:
        request = DetectRequest.parse(body)
        pipeline = self._pipeline_for(request.model, checkpoint)
        verdict_only = self.settings.verdict_only
        if caller:
            caller.charge(min(len(request.items()), protocol.MAX_TEXTS))
            verdict_only |= caller.terms.detail == "verdict"
        if caller and caller.terms.keys:
            allowed = set(caller.terms.keys)
            pipeline = pipeline.with_keys([k for k in pipeline.keys if allowed & {k.id, k.name}])
            if not pipeline.keys:
                raise Refusal(
                    403, "no_keys", "this detector has none of the keys that you may test"
                )
        for name in ("alpha", "null_keys") if verdict_only else ():
            if getattr(request, name) != DetectRequest.model_fields[name].default:
                problem = (
                    f"{name} is fixed where only verdicts are given: varying it reveals the score"
                )
                raise Refusal(400, "invalid_request", problem, name)
        options = request.options()
        cells = pipeline.cells_per_token(options)
        inputs = self._tokenize(request, checkpoint)
        with_model = pipeline.model is not None and pipeline.wants_model(options)
        is_long = limits.is_long(inputs, cells, options, with_model)
        return _Call(pipeline, request, options, inputs, is_long, verdict_only)

    def _tokenize(self, request: DetectRequest, checkpoint: Checkpoint) -> list[TokenizedInput]:
        items = request.items()
        if len(items) > protocol.MAX_TEXTS:
            raise Refusal(400, "too_large", f"more than {protocol.MAX_TEXTS} texts", "input")
        inputs = []
        tokens_left = protocol.MAX_TOKENS
        for index, item in enumerate(items):
            checkpoint()
            try:
                inputs.append(self.pipeline.tokenize(item, tokens_left))
            except TooLong:
                problem = f"more than {protocol.MAX_TOKENS} tokens in one call"
                raise Refusal(400, "too_large", problem, "input") from None
            except ValueError as error:
                raise Refusal(400, "invalid_request", f"input {index}: {error}", "input") from None
            tokens_left -= len(inputs[-1].sent.tokens)
        return inputs

    def _shown(self, call: _Call, results: list[Detection]) -> list[WatermarkDetection]:
        signer = self.settings.signer
        key_ids = [key.id for key in call.pipeline.chosen_keys(call.options)]
        model = call.request.model or self._names[0]
        shown = []
        for index, (item, result) in enumerate(zip(call.request.items(), results, strict=True)):
            fields = protocol.visible(result, call.verdict_only)
            report = None
            if signer:
                report = signer.sign(signing.digest(item), fields, call.options, key_ids, model)
            shown.append(WatermarkDetection(index=index, report=report, **fields))
        return shown
