"""Everything that knows vLLM.

`policy` decides in the API process whether and how a request is marked, and `admission` stamps it.
`processor` and `marker` mark it in the workers. `served_model` lets the detector use the model,
`pacing` keeps that from holding up streams, and `prompt_logprobs` from harming the engine. `hooks`
wires these and `checks` into vLLM, through `api_hooks` and `worker_hooks`.
"""

import functools
import sys
from typing import TYPE_CHECKING

from wepa_vllm.engine import environment

if TYPE_CHECKING:
    from vllm.config import VllmConfig


def _let_vllm_start_after_numba() -> None:
    """Keep vLLM 0.32's CPU worker from crashing in a process that has loaded Numba.

    The worker looks into the `__dict__` of every object in every module. llvmlite's library takes
    any name for that of a C function, unless its table of functions has an answer already.
    """
    if ffi := sys.modules.get("llvmlite.binding.ffi"):
        getattr(ffi.lib, "_fntab", {})["__dict__"] = {}


def register() -> None:
    """vLLM's general plugin entry point; it runs once in each of vLLM's processes."""
    _let_vllm_start_after_numba()
    if environment.key_file():
        from wepa_vllm.engine import hooks

        hooks.install()

    # An offline user may set the key only before a later LLM(), so look again for each engine.
    arg_utils = sys.modules.get("vllm.engine.arg_utils")
    if arg_utils is None:
        return
    create = arg_utils.EngineArgs.create_engine_config

    @functools.wraps(create)
    def create_engine_config(*args: object, **kwargs: object) -> "VllmConfig":
        _let_vllm_start_after_numba()
        if not environment.key_file():
            return create(*args, **kwargs)
        from wepa_vllm.engine import checks, hooks, reasoning

        hooks.install()
        environment.check()  # fail before anything slow starts
        config = create(*args, **kwargs)
        checks.check_engine(config)
        checks.announce(config)
        reasoning.announce(config)
        return config

    arg_utils.EngineArgs.create_engine_config = create_engine_config
