"""Waiting on one thread for a model that answers on an event loop, and giving up in time."""

import asyncio
from collections import deque
from collections.abc import Callable, Coroutine, Iterable, Iterator
from concurrent.futures import Future, wait
from itertools import islice
from typing import Any, TypeVar

from wepa_vllm.detection.common.control import Checkpoint

_POLL_SECONDS = 0.1
Item = TypeVar("Item")
Result = TypeVar("Result")


def in_order(
    loop: asyncio.AbstractEventLoop,
    ask: Callable[[Item], Coroutine[Any, Any, Result]],
    items: Iterable[Item],
    at_once: int,
    checkpoint: Checkpoint,
) -> Iterator[Result]:
    """The answer to each item. Whatever is under way when this ends early is cancelled."""
    items = iter(items)
    pending = deque[Future[Result]]()
    try:
        while True:
            more = islice(items, at_once - len(pending))
            pending.extend(asyncio.run_coroutine_threadsafe(ask(item), loop) for item in more)
            if not pending:
                return
            checkpoint()
            if wait([pending[0]], _POLL_SECONDS).done:
                yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
