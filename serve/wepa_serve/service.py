"""Answering detection calls off the event loop, within limits, behind a bounded queue."""

import asyncio
import contextlib
import os
import sys
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict

from wepa_serve import protocol
from wepa_serve.metrics import VERDICTS, DetectionMetrics
from wepa_serve.protocol import DetectRequest, DetectResponse, Refusal, WatermarkDetection
from wepa_serve.settings import ServiceSettings
from wepa_vllm import Detection
from wepa_vllm.automaton import by_shape
from wepa_vllm.detection.candidates import TokenizedInput, TooLong, total_tokens
from wepa_vllm.detection.model.view import BadPrompt
from wepa_vllm.detection.pipeline import Pipeline

_WORKERS = 2  # so that one long call does not hold up all the short ones
_VERDICT_FIELDS = ("watermarked", "num_tokens", "key_id", "method", "used_model", "note")


def _give_way(niceness: int) -> None:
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
        self._pipeline, self._names, self._settings = pipeline, names, settings
        self._depth = 0
        # Separate threads, so that a refusal waits for no detection, and a test of the text alone
        # waits for no model, which may take minutes on a busy engine.
        self._intake, self._workers, self._model_workers = (
            ThreadPoolExecutor(_WORKERS, name, _give_way, (niceness,))
            for name in ("wepa-intake", "wepa-detect", "wepa-model")
        )
        pipeline.warm_up()

    def check_room(self) -> None:
        if self._depth >= self._settings.queue:
            raise Refusal(429, "queue_full", "the detection queue is full; try again shortly")

    async def answer(self, body: bytes) -> DetectResponse:
        self.check_room()
        began, loop = time.monotonic(), asyncio.get_running_loop()
        self._depth += 1
        self.metrics.queue_depth.inc()
        try:
            request, inputs = await loop.run_in_executor(self._intake, self._admit, body)
            pool = (
                self._model_workers
                if self._pipeline.wants_model(request.options())
                else self._workers
            )
            results = await loop.run_in_executor(pool, self._detect, request, inputs)
        finally:
            self._depth -= 1
            self.metrics.queue_depth.dec()

        tokens = sum(result.num_tokens for result in results)
        self.metrics.latency.labels(request.method).observe(time.monotonic() - began)
        self.metrics.tokens.labels(request.method).inc(tokens)
        for result in results:
            self.metrics.detections.labels(request.method, VERDICTS[result.watermarked]).inc()
        return DetectResponse(
            model=request.model or self._names[0],
            data=[self._shown(index, result) for index, result in enumerate(results)],
            usage=protocol.DetectUsage(prompt_tokens=tokens, total_tokens=tokens),
        )

    def _admit(self, body: bytes) -> tuple[DetectRequest, list[TokenizedInput]]:
        request = DetectRequest.parse(body)
        if request.model is not None and request.model not in self._names:
            problem = f"unknown model; this server detects for {', '.join(self._names)}"
            raise Refusal(404, "model_not_found", problem, "model")
        for name in ("alpha", "null_keys") if self._settings.verdict_only else ():
            if getattr(request, name) != DetectRequest.model_fields[name].default:
                problem = f"{name} is fixed on a verdict-only server: varying it reveals the score"
                raise Refusal(400, "invalid_request", problem, name)
        items = request.items()
        if len(items) > protocol.MAX_TEXTS:
            raise Refusal(400, "too_large", f"more than {protocol.MAX_TEXTS} texts", "input")

        inputs, room = [], protocol.MAX_TOKENS
        for index, item in enumerate(items):
            try:
                inputs.append(self._pipeline.tokenize(item, room))
            except TooLong:
                problem = f"more than {protocol.MAX_TOKENS} tokens in one call"
                raise Refusal(400, "too_large", problem, "input") from None
            except ValueError as error:
                raise Refusal(400, "invalid_request", f"input {index}: {error}", "input") from None
            room -= len(inputs[-1].sent.tokens)

        if request.method == "levenshtein":
            cells = total_tokens(inputs) * sum(
                alike[0].states * alike[0].degree * (request.null_keys + len(alike))
                for alike in by_shape(key.automaton for key in self._pipeline.keys)
            )
            if cells > protocol.MAX_LEVENSHTEIN_CELLS:
                problem = (
                    f"the levenshtein test would take {cells:.1e} cells (tokens * states * degree "
                    f"* null_keys) and the limit is {protocol.MAX_LEVENSHTEIN_CELLS:.0e}; send "
                    "less text, lower null_keys, or use the likelihood method"
                )
                raise Refusal(400, "too_large", problem, "null_keys")
        return request, inputs

    def _detect(self, request: DetectRequest, inputs: list[TokenizedInput]) -> list[Detection]:
        try:
            return self._pipeline.test(inputs, request.options())
        except BadPrompt as error:
            raise Refusal(400, "invalid_request", str(error), "prompt") from None

    def _shown(self, index: int, result: Detection) -> WatermarkDetection:
        fields = asdict(result)
        if self._settings.verdict_only:
            fields = {name: fields[name] for name in _VERDICT_FIELDS}
        return WatermarkDetection(index=index, **fields)
