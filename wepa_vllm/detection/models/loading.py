"""From the tokenizers and the model that a user names to those that the pipeline takes."""

import contextlib
import os
from collections.abc import Sequence

from wepa_vllm.detection.models.local import LocalModel, ModelSource
from wepa_vllm.detection.models.protocol import LanguageModel
from wepa_vllm.detection.text.tokenizer import TextTokenizer, TokenizerSource


def _own_first(tokenizers: list[TextTokenizer], model: LocalModel) -> list[TextTokenizer]:
    """The model's own tokenizer, then the others. If it brings none, the first is its own."""
    own = None
    with contextlib.suppress(ValueError):
        own = TextTokenizer(model.name) if model.name else None
    if own is None or own.fingerprint is None:
        return tokenizers or [TextTokenizer(model.tokenizer)]
    # A tokenizer that hides its vocabulary may well be the model's.
    alike = (each for each in tokenizers if each.fingerprint in (own.fingerprint, None))
    first = min(alike, key=lambda each: each.fingerprint is None, default=own)
    return [first, *(each for each in tokenizers if each is not first)]


def load(
    sources: Sequence[TokenizerSource], model: "ModelSource | None"
) -> tuple[list[TextTokenizer], LanguageModel | None]:
    """Load both. Each is a folder, a hub name or an object. The model's tokenizer comes first."""
    distinct = {
        os.fspath(each) if isinstance(each, str | os.PathLike) else id(each): each
        for each in sources
    }
    loaded = {TextTokenizer(each): each for each in distinct.values()}
    if model is None:
        return list(loaded), None
    local = LocalModel(model)
    tokenizers = _own_first(list(loaded), local)
    local.given_tokenizer = loaded.get(tokenizers[0])
    return tokenizers, local
