"""Answering detection calls off the event loop, within limits, behind a bounded queue."""

import asyncio
import contextlib
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from functools import cache
from typing import TypeVar

from wepa_serve.access.gate import Caller
from wepa_serve.service import calls, limits, protocol
from wepa_serve.service.calls import Call, Question, Results
from wepa_serve.service.metrics import VERDICTS, DetectionMetrics
from wepa_serve.service.protocol import DetectRequest, DetectResponse, Refusal
from wepa_serve.service.settings import ServiceSettings
from wepa_vllm.internal import BadPrompt, Checkpoint, Pipeline
from wepa_vllm.internal.keys import KeyEntry, keyring
from wepa_vllm.internal.models import Catalogue
from wepa_vllm.internal.text import TESTED_TOKENS

_THREADS_FOR_A_KIND = 2
Result = TypeVar("Result")


def give_way(niceness: int) -> None:
    """Lower this thread's priority; only Linux keeps one for each thread."""
    if niceness and sys.platform == "linux":
        with contextlib.suppress(OSError):
            os.nice(niceness)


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
        self.pipeline = pipeline
        self._names = names
        self._depth = 0
        self.is_stopping = False  # then no more bodies are waited for
        # Each kind of work has its own threads. So a refusal waits for no detection, a short call
        # for no long one, and a test of the text alone for no model.
        self._executor: Callable[[str, bool], ThreadPoolExecutor] = cache(
            lambda kind, _: ThreadPoolExecutor(
                _THREADS_FOR_A_KIND, f"wepa-{kind}", give_way, (niceness,)
            )
        )
        pipeline.warm_up(rare_too=True)

    def use_keys(self, keys: Sequence[KeyEntry]) -> None:
        if tuple(keys) != self.pipeline.keys:
            self.pipeline = self.pipeline.with_keys(keys)

    @contextlib.contextmanager
    def _in_shared_queue(self) -> Iterator[None]:
        if self._depth >= self.settings.queue:
            raise Refusal(429, "queue_full", "the detection queue is full; try again shortly")
        self._depth += 1
        try:
            yield
        finally:
            self._depth -= 1

    @contextlib.contextmanager
    def in_queue(self, caller: Caller | None) -> Iterator[None]:
        """Hold a place for a call, or refuse it. A verifier has a queue of its own."""
        place = caller.in_queue() if caller else self._in_shared_queue()
        with place, self.metrics.queue_depth.track_inprogress():
            yield

    def gives_only_verdicts(self, caller: Caller | None) -> bool:
        return self.settings.verdict_only or (
            caller is not None and caller.terms.detail == "verdict"
        )

    async def _on_a_thread(
        self, kind: str, is_long: bool, work: Callable[[Checkpoint], Result]
    ) -> Result:
        """Run some work on a thread.

        Cancelling ends it at its next checkpoint, and waits for that. So a caller who hangs up
        keeps its turn until its thread is free.
        """
        is_unwanted = threading.Event()

        def checkpoint() -> None:
            if is_unwanted.is_set():
                raise CancelledError

        submitted = self._executor(kind, is_long).submit(work, checkpoint)
        running = asyncio.wrap_future(submitted)
        try:
            return await asyncio.shield(running)
        except asyncio.CancelledError:
            is_unwanted.set()
            submitted.cancel()
            await asyncio.gather(running, return_exceptions=True)
            raise
        except BadPrompt as error:
            raise Refusal(400, "invalid_request", str(error), "prompt") from None
        except keyring.UnusableKey as error:
            raise Refusal(400, "invalid_request", f"keys: {error}", "keys") from None

    async def answer(
        self,
        body: bytes,
        caller: Caller | None,
        parse: Callable[[bytes], Question] = Question.parse,
    ) -> bytes:
        """The JSON that answers a call. Cancelling ends the work, and the engine's requests."""
        began = time.monotonic()
        is_long = len(body) > limits.SHORT_BODY_BYTES
        call = await self._on_a_thread(
            "intake", is_long, lambda checkpoint: self._admit(parse(body), caller, checkpoint)
        )
        asks_model = call.pipeline.model is not None and call.pipeline.wants_model(call.options)
        results = await self._on_a_thread(
            "model" if asks_model else "text", call.is_long, call.test
        )
        response = await self._on_a_thread(
            "intake", is_long, lambda _: self._response(call, results)
        )

        method = call.options.method
        tokens = sum(result.num_tokens for result in results.each)
        self.metrics.latency.labels(method).observe(time.monotonic() - began)
        self.metrics.tokens.labels(method).inc(tokens)
        for result in results.each:
            self.metrics.detections.labels(method, VERDICTS[result.watermarked]).inc()
            if asks_model and not result.used_model and result.num_tokens >= TESTED_TOKENS:
                self.metrics.model_fallbacks.inc()
        if caller:
            caller.record(len(results.each), tokens)
        return response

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

    def _admit(self, question: Question, caller: Caller | None, checkpoint: Checkpoint) -> Call:
        request = question.request
        pipeline = self._pipeline_for(request.model, checkpoint)
        if caller:
            caller.charge(min(len(question.items), question.max_texts))
            pipeline = pipeline.with_keys(caller.keys_among(pipeline.keys))
        if not pipeline.keys:
            raise Refusal(403, "no_keys", "this detector has none of the keys that you may test")
        verdict_only = self.gives_only_verdicts(caller)
        for name in ("alpha", "null_keys") if verdict_only else ():
            if getattr(request, name) != DetectRequest.model_fields[name].default:
                problem = (
                    f"{name} is fixed where only verdicts are given: varying it reveals the score"
                )
                raise Refusal(400, "invalid_request", problem, name)
        options = request.options()
        work = pipeline.work_per_token(options)
        inputs = calls.tokenize(pipeline, question, checkpoint)
        with_model = pipeline.model is not None and pipeline.wants_model(options)
        is_long = limits.is_long(inputs, work, options, with_model)
        name = request.model or self._names[0]
        return Call(pipeline, name, question, options, inputs, is_long, verdict_only)

    def _response(self, call: Call, results: Results) -> bytes:
        signer = self.settings.signer
        tokens = sum(result.num_tokens for result in results.each)
        response = DetectResponse(
            model=call.model_name,
            data=[call.shown(result, index, signer) for index, result in enumerate(results.each)],
            usage=protocol.DetectUsage(prompt_tokens=tokens, total_tokens=tokens),
            pooled=call.shown(results.pooled, None, signer) if results.pooled else None,
        )
        return response.model_dump_json().encode()
