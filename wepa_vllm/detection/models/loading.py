"""From the tokenizer and model that a user names to those that the pipeline takes."""

from wepa_vllm.detection.models.local import LocalModel, ModelSource
from wepa_vllm.detection.models.protocol import LanguageModel
from wepa_vllm.detection.text.tokenizer import TextTokenizer, TokenizerSource


def load(
    tokenizer: TokenizerSource | None, model: "ModelSource | None"
) -> tuple[TextTokenizer | None, LanguageModel | None]:
    """Load both. Each is a folder, a hub name, an object or None; a model brings a tokenizer."""
    local = None if model is None else LocalModel(model, tokenizer)
    if tokenizer is None and local:
        tokenizer = local.tokenizer
    return None if tokenizer is None else TextTokenizer(tokenizer), local
