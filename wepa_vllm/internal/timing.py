"""The steps that `wepa check` times side by side. They import torch and vLLM."""

from wepa_vllm.engine import own_sampler
from wepa_vllm.selfcheck import long_step

__all__ = ["long_step", "own_sampler"]
