"""What `wepa check` runs."""

from wepa_vllm.requests import SamplingRule
from wepa_vllm.selfcheck import contexts, detection, sampling

__all__ = ["SamplingRule", "contexts", "detection", "sampling"]
