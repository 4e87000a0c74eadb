"""The parts of the engine that the API process uses. They import vLLM."""

from wepa_vllm.engine.admission import Decision
from wepa_vllm.engine.answer_samples import AnswerSampler, Sample
from wepa_vllm.engine.served_model import EngineClient, ServedModel, Status

__all__ = ["AnswerSampler", "Decision", "EngineClient", "Sample", "ServedModel", "Status"]
