"""Proof that the workers really mark: generate through the engine, then detect."""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable

from wepa_serve.watching.metrics import CanaryMetrics
from wepa_vllm.internal.keys import KeyEntry
from wepa_vllm.internal.serving import NotNow, all_marked

logger = logging.getLogger(f"vllm.{__name__}")

_RETRY = 30  # seconds, after a run that failed or was put off


class Canary:
    def __init__(self, generate: Callable[[], Awaitable[list[list[int]]]], key: KeyEntry) -> None:
        self._generate = generate
        self._key = key
        self._metrics = CanaryMetrics()
        self._due = asyncio.Event()

    def run_soon(self) -> None:
        self._due.set()

    async def run(self) -> bool:
        try:
            marked = await asyncio.to_thread(all_marked, await self._generate(), self._key)
            result = "detected" if marked else "missed"
        except NotNow as delay:
            self._metrics.count(delay.reason)
            return False
        except Exception:
            logger.exception("The WEPA canary could not run.")
            result = "error"
        key_id = self._key.id
        self._metrics.count(result)
        self._metrics.success.labels(key_id).set(result == "detected")
        if result == "detected":
            self._metrics.last_success.labels(key_id).set_to_current_time()
        elif result == "missed":
            logger.error("The WEPA canary found no mark of key %s in this server's output.", key_id)
        return result == "detected"

    async def watch(self, interval: float) -> None:
        while True:
            self._due.clear()
            pause = interval if await self.run() else min(interval, _RETRY)
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._due.wait(), pause)
