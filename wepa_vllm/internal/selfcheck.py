"""What `wepa check` runs."""

from wepa_vllm import devices
from wepa_vllm.detection.common.backend import Backend
from wepa_vllm.requests import SamplingRule
from wepa_vllm.selfcheck import contexts, detection, sampling

__all__ = ["Backend", "SamplingRule", "contexts", "detection", "devices", "sampling"]
