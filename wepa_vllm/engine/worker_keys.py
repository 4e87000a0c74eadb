"""Giving running workers new keys. Only ids travel: each worker reads its own key file."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, cast
from weakref import WeakSet

from wepa_vllm import keyring
from wepa_vllm.automata.base import Automaton
from wepa_vllm.engine import environment

if TYPE_CHECKING:
    from vllm.engine.protocol import EngineClient
    from vllm.v1.engine.async_llm import AsyncLLM

    from wepa_vllm.engine.marker import Marker

METHOD = "wepa_load_keys"  # of vLLM's workers
MARKERS: WeakSet[Marker] = WeakSet()  # of this process


class Lacking(NamedTuple):
    waiting: set[str]  # ids that are not in a worker's key file
    needing_restart: set[str]


@functools.lru_cache(maxsize=1)
def _keys_for(digest: bytes) -> dict[str, Automaton]:
    """Cached, since generation stands still while a worker reads its keys."""
    keys = environment.keys()
    return {key.id: key.automaton for key in keys if key.marks}


def _keys_in_file() -> dict[str, Automaton]:
    try:
        return _keys_for(keyring.digest([environment.key_file() or ""]))
    except (OSError, ValueError):
        return {}


def load(worker: object, ids: Sequence[str]) -> list[list[str]]:
    """The method that a worker gets. It gives a `Lacking` as plain lists, and never raises."""
    lacking = Lacking(set(), set())
    for marker in MARKERS:
        if new := [each for each in ids if not marker.has(each)]:
            known = _keys_in_file()
            found = [known[each] for each in new if each in known]
            marker.add([key for key in found if marker.can_add(key)])
            lacking.waiting.update(each for each in new if each not in known)
            lacking.needing_restart.update(key.id for key in found if not marker.has(key.id))
    return [sorted(each) for each in lacking]


async def load_everywhere(client: EngineClient, ids: Sequence[str]) -> Lacking:
    """In an API process: have all workers of all its engines load these keys."""
    # The client's own `collective_rpc` gives the answers of only one engine.
    engines = cast("AsyncLLM", client).engine_core
    by_engine = await engines.call_utility_all_async(
        "collective_rpc", METHOD, None, (list(ids),), None
    )
    lacking = Lacking(set(), set())
    for by_worker in by_engine:
        for waiting, needing_restart in by_worker:
            lacking.waiting.update(waiting)
            lacking.needing_restart.update(needing_restart)
    return lacking
