"""Compiling kernels and running them on several threads.

Numba's own thread pool is process-wide, may abort when two threads enter it, and can load a second
OpenMP runtime beside torch's. A plain pool over kernels that release the GIL has none of that.
"""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numba

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_CELLS_PER_TASK = 2**18


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    try:
        return numba.njit(function, cache=True, **_OPTIONS, **options)
    except RuntimeError:  # nowhere to write the cache, as in a read-only container
        return numba.njit(function, **_OPTIONS, **options)


def summing_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that may reorder float sums, which lets them vectorise. Infinities still hold."""
    return kernel(function, fastmath={"reassoc", "contract", "nsz"})


def inlined(function: Callable[..., Any]) -> Any:
    return numba.njit(function, forceinline=True, no_cpython_wrapper=True, **_OPTIONS)


@cache
def _pool(process: int, priority: int) -> ThreadPoolExecutor:
    """The thread pool of a process and a priority: forks lose threads, and threads inherit it."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="wepa-kernel")


def spread(work: Callable[[int], object], count: int, threads: int) -> None:
    """Call `work(0)` to `work(count - 1)` on up to `threads` threads, the caller's among them."""
    pending = iter(range(count))
    lock = threading.Lock()

    def drain() -> None:
        while True:
            with lock:
                item = next(pending, None)
            if item is None:
                return
            work(item)

    priority = os.getpriority(os.PRIO_PROCESS, 0) if hasattr(os, "getpriority") else 0
    helpers = [_pool(os.getpid(), priority).submit(drain) for _ in range(min(threads, count) - 1)]
    drain()
    for helper in helpers:
        if not helper.cancel():
            helper.result()


def spread_rows(work: Callable[[int, slice], object], shape: tuple[int, ...], threads: int) -> None:
    """Call `work(key, rows)` for the parts of a result whose shape is [keys, rows, states]."""
    keys, rows, states = shape
    size = max(1, _CELLS_PER_TASK // states)

    def task(number: int) -> None:
        part, key = divmod(number, keys)
        work(key, slice(part * size, (part + 1) * size))

    spread(task, keys * -(-rows // size), threads)
