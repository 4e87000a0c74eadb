"""Wrapping vLLM's own code, where its plugin interfaces do not reach.

Each wrapper does nothing for an engine that was started without a key.
"""

import functools

from wepa_vllm.engine import api_hooks, checks, worker_hooks
from wepa_vllm.engine.wrapping import Mismatch


@functools.cache
def install() -> None:
    checks.check_installation()
    try:
        api_hooks.install()
        worker_hooks.install()
    except (Mismatch, ImportError, AttributeError) as error:
        raise checks.refusal(
            f"this vLLM differs in a part that the plugin wraps: {error}"
        ) from error
