"""WEPA: a distortion-free, edit-robust text watermark for vLLM. Only these names are public."""

from wepa_vllm.detection.common.result import Detection, Span
from wepa_vllm.detection.detector import Detector
from wepa_vllm.key import Key

__version__ = "0.3.0"
__all__ = ["Detection", "Detector", "Key", "Span"]
