"""Closing connections that never finish a request's headers.

Uvicorn has no time limit for them, and no route can set one, as it hears of a request only once
its headers are whole. vLLM makes its own server, so this watches one from outside.
"""

import asyncio
from collections import Counter
from collections.abc import Callable
from typing import Any

HEADER_SECONDS = 10


def _awaits_headers(connection: Any) -> bool:
    if not hasattr(connection, "cycle"):  # a WebSocket
        return False
    is_between_requests = connection.cycle is None or connection.cycle.response_complete
    # Uvicorn times an idle connection itself, but stops at the first byte of its next request.
    return is_between_requests and connection.timeout_keep_alive_task is None


async def close_stalled(server: Callable[[], Any]) -> None:
    """Watch the uvicorn server that `server` gives, which is None until it has started."""
    # Rounds are counted, and not time, so that a busy event loop is not held against a client.
    rounds: Counter[tuple[Any, Any]] = Counter()
    while True:
        await asyncio.sleep(1)
        running = server()
        connections = running.server_state.connections if running else ()
        waiting = ((each, each.cycle) for each in connections if _awaits_headers(each))
        rounds = Counter({wait: rounds[wait] + 1 for wait in waiting})
        for (connection, _), count in rounds.items():
            if count > HEADER_SECONDS:
                connection.transport.close()
