"""Proof that the workers really mark: generate through the engine, then detect."""

import asyncio
import logging
from collections.abc import Awaitable, Callable

from wepa_serve.metrics import CanaryMetrics
from wepa_vllm.detection.options import Options
from wepa_vllm.detection.pipeline import Pipeline
from wepa_vllm.keyfile import KeyEntry

logger = logging.getLogger(f"vllm.{__name__}")

_ALPHA = 1e-6
_RETRY = 30  # seconds, after a run that failed


async def watch(
    generate: Callable[[], Awaitable[list[int]]], key: KeyEntry, interval: float
) -> None:
    metrics, pipeline = CanaryMetrics(), Pipeline([key], None, threads=1)
    while True:
        try:
            text = pipeline.tokenize(await generate())
            (found,) = await asyncio.to_thread(pipeline.test, [text], Options(alpha=_ALPHA))
            result = "detected" if found.watermarked else "missed"
        except Exception:
            logger.exception("The WEPA canary could not run.")
            result = "error"
        metrics.runs.labels(result).inc()
        metrics.success.labels(key.id).set(result == "detected")
        if result == "detected":
            metrics.last_success.labels(key.id).set_to_current_time()
        elif result == "missed":
            logger.error("The WEPA canary found no mark of key %s in this server's output.", key.id)
        await asyncio.sleep(interval if result == "detected" else min(interval, _RETRY))
