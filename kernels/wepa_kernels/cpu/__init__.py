"""Numba kernels. They release the GIL, and `threads` spreads them over a pool.

Write `from wepa_kernels import cpu`, and call `cpu.claims.digests`: a module is then loaded when it
is first used. Every vLLM in the environment imports our plugin, key or no key, and its CPU worker
cannot start in a process that has loaded Numba.
"""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

__all__ = [
    "chains",
    "claims",
    "context_likelihood",
    "context_proposals",
    "guesses",
    "ring_proposals",
    "runtime",
    "screen",
    "softmax",
    "tanh",
    "vllm_noise",
]

if TYPE_CHECKING:
    from wepa_kernels.cpu import (
        chains,
        claims,
        context_likelihood,
        context_proposals,
        guesses,
        ring_proposals,
        runtime,
        screen,
        softmax,
        tanh,
        vllm_noise,
    )
else:

    def __getattr__(name: str) -> ModuleType:
        if name not in __all__:
            raise AttributeError(name)
        return importlib.import_module(f"{__name__}.{name}")
