"""Noticing that key files have changed."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Sequence

from wepa_serve.service.metrics import KeyFileMetrics
from wepa_vllm.internal.keys import KeyEntry, keyring

logger = logging.getLogger(f"uvicorn.error.{__name__}")

_SECONDS = 2


async def watch(
    paths: Sequence[str],
    load: Callable[[], list[KeyEntry]],
    adopt: Callable[[Sequence[KeyEntry]], Awaitable[bool]],
    metrics: KeyFileMetrics,
) -> None:
    """Give `adopt` the keys whenever they change, and again for as long as it answers False.

    The files' dates do not help: a mounted secret changes by a symlink.
    """
    seen = None
    problem = None
    keys: list[KeyEntry] = []
    is_adopted = True
    while True:
        await asyncio.sleep(_SECONDS)
        try:
            if (digest := await asyncio.to_thread(keyring.digest, paths)) != seen:
                keys = await asyncio.to_thread(load)
                if seen is not None:
                    logger.info("Loaded %d keys from the changed key file.", len(keys))
                seen = digest
                is_adopted = False
            problem = None
        except (OSError, ValueError) as error:
            if problem != (problem := str(error)):
                logger.error("Keeping the keys that were loaded before: %s", problem)
        if not is_adopted:
            is_adopted = await adopt(keys)
        metrics.failing.set(problem is not None)
