"""The language models that read texts for detection."""

from wepa_vllm.detection.common.view import ModelView
from wepa_vllm.detection.models import loading
from wepa_vllm.detection.models.protocol import (
    VIEWS_ROUTE,
    Catalogue,
    LanguageModel,
    ModelUnavailable,
    Pass,
)
from wepa_vllm.detection.models.viewer import WITHOUT_MODEL, Viewer

__all__ = [
    "VIEWS_ROUTE",
    "WITHOUT_MODEL",
    "Catalogue",
    "LanguageModel",
    "ModelUnavailable",
    "ModelView",
    "Pass",
    "Viewer",
    "loading",
]
