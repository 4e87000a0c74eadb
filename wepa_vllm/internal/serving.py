"""Starting an engine and watching it. Unlike `engine`, this imports no vLLM."""

from wepa_vllm.engine import checks, environment, key_header, launch, stray
from wepa_vllm.engine.canary import REASONS, NotNow, all_marked
from wepa_vllm.engine.served_keys import ServedKeys

__all__ = [
    "REASONS",
    "NotNow",
    "ServedKeys",
    "all_marked",
    "checks",
    "environment",
    "key_header",
    "launch",
    "stray",
]
