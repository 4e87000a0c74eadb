"""Everything that knows vLLM.

`admission` decides in the API process whether and how a request is marked, and stamps it.
`processor` and `marker` mark it in the workers. `served_model` lets the detector use the model,
and `pacing` keeps that from holding up streams. `hooks` wires these and `checks` into vLLM, through
`api_hooks` and `worker_hooks`.
"""

import functools
import sys
from typing import TYPE_CHECKING

from wepa_vllm.engine import environment

if TYPE_CHECKING:
    from vllm.config import VllmConfig


def register() -> None:
    """vLLM's general plugin entry point; it runs once in each of vLLM's processes."""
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
        if not environment.key_file():
            return create(*args, **kwargs)
        from wepa_vllm.engine import checks, hooks

        hooks.install()
        environment.keys()  # fail before anything slow starts
        config = create(*args, **kwargs)
        checks.check_engine(config)
        checks.announce(config)
        return config

    arg_utils.EngineArgs.create_engine_config = create_engine_config
