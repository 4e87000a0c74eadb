"""Proof that the workers really mark: generate through the engine, then detect."""

import asyncio
import contextlib
import logging
import math
from collections.abc import Awaitable, Callable

from wepa_serve.service.metrics import withdraw
from wepa_serve.watching.metrics import CanaryMetrics
from wepa_vllm.internal.keys import KeyEntry
from wepa_vllm.internal.serving import NotNow, all_marked

logger = logging.getLogger(f"vllm.{__name__}")

_RETRY = 30  # seconds, after a run that failed or was put off
Generate = Callable[[KeyEntry], Awaitable[list[list[int]]]]


class Canary:
    def __init__(self, generate: Generate, key: KeyEntry) -> None:
        self._generate = generate
        self._key = key
        self._metrics = CanaryMetrics()
        self._due = asyncio.Event()

    def run_soon(self) -> None:
        self._due.set()

    def follow(self, key: KeyEntry) -> None:
        """Prove the mark of another key from now on."""
        withdraw(self._metrics.success, [self._key.id], math.nan)
        self._key = key
        self.run_soon()

    async def run(self) -> bool:
        key = self._key
        try:
            marked = await asyncio.to_thread(all_marked, await self._generate(key), key)
            result = "detected" if marked else "missed"
        except NotNow as delay:
            self._metrics.count(delay.reason)
            return False
        except Exception:
            logger.exception("The WEPA canary could not run.")
            result = "error"
        if key is not self._key:  # which changed meanwhile, so that another run is due
            return False
        self._metrics.count(result)
        self._metrics.success.labels(key.id).set(result == "detected")
        if result == "detected":
            self._metrics.last_success.labels(key.id).set_to_current_time()
        elif result == "missed":
            logger.error("The WEPA canary found no mark of key %s in this server's output.", key.id)
        return result == "detected"

    async def watch(self, interval: float) -> None:
        while True:
            self._due.clear()
            pause = interval if await self.run() else min(interval, _RETRY)
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._due.wait(), pause)
