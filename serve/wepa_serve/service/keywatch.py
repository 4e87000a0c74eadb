"""Keeping a running detector's keys as its key files have them."""

import asyncio
import logging
from collections.abc import Sequence

from wepa_serve.service.answering import DetectionService
from wepa_serve.service.metrics import KeyFileMetrics
from wepa_vllm.internal.keys import keyring

logger = logging.getLogger(f"uvicorn.error.{__name__}")

_SECONDS = 2


async def watch(paths: Sequence[str], service: DetectionService, metrics: KeyFileMetrics) -> None:
    """Reload the keys forever. Dates do not help: a mounted secret changes by a symlink."""
    problem = None
    while True:
        metrics.show(service.pipeline.keys, failing=problem is not None)
        await asyncio.sleep(_SECONDS)
        try:
            keys = await asyncio.to_thread(keyring.load, paths)
        except (OSError, ValueError) as error:
            if problem != (problem := str(error)):
                logger.error("Keeping the keys that were loaded before: %s", problem)
            continue
        problem = None
        if tuple(keys) != service.pipeline.keys:
            service.pipeline = service.pipeline.with_keys(keys)
            logger.info("Loaded %d keys from the changed key file.", len(keys))
