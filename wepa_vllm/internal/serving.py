"""Starting an engine and watching it. Unlike `engine`, this imports no vLLM."""

from wepa_vllm.engine import checks, environment, launch
from wepa_vllm.engine.canary import REASONS, NotNow, all_marked

__all__ = ["REASONS", "NotNow", "all_marked", "checks", "environment", "launch"]
