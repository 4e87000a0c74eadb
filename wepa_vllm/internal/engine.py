"""The parts of the engine that the API process uses. They import vLLM."""

from wepa_vllm.engine.admission import Observer
from wepa_vllm.engine.answer_samples import AnswerSampler, Sample
from wepa_vllm.engine.policy import Decision, Status
from wepa_vllm.engine.served_model import EngineClient, ServedModel

__all__ = [
    "AnswerSampler",
    "Decision",
    "EngineClient",
    "Observer",
    "Sample",
    "ServedModel",
    "Status",
]
