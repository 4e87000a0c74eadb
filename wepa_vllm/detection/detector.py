"""The public detector."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

from wepa_vllm.detection.model_view import Prompt
from wepa_vllm.detection.pipeline import Options, Pipeline
from wepa_vllm.detection.result import Detection
from wepa_vllm.key import Key

_INPUTS_AT_ONCE = 256


class Detector:
    """Tests texts for the mark of any of its keys. One instance may serve several threads.

    `tokenizer` is that of the generating model: a folder, a tokenizer.json, a hub name or a
    tokenizer object. Token ids need none. `model`, a transformers model or its folder or name,
    finds much more in chat text. `device` is "cpu" or "cuda"; `threads` defaults to all cores.
    """

    def __init__(
        self,
        key_or_keys: Key | Iterable[Key],
        tokenizer: Any = None,
        *,
        model: Any = None,
        device: str = "cpu",
        threads: int | None = None,
    ) -> None:
        keys = list(key_or_keys) if isinstance(key_or_keys, Iterable) else [key_or_keys]
        if not keys or not all(isinstance(key, Key) for key in keys):
            raise ValueError("a detector needs a Key or a list of them, as from Key.load_all(path)")
        self._pipeline = Pipeline(keys, tokenizer, model, device, threads)

    def detect(
        self,
        inputs: Iterable[str | Sequence[int]],
        method: str = "likelihood",
        alpha: float = 1e-3,
        null_keys: int = 10_000,
        *,
        use_model: bool | None = None,
        prompt: Prompt = None,
    ) -> list[Detection]:
        """One Detection for each string or list of token ids.

        A text made without the keys is called watermarked with probability at most `alpha`.
        The model, if there is one, is used unless `use_model` is False. `prompt`, a completion's
        text or a chat's messages, then sharpens its view of all the inputs.
        """
        if isinstance(inputs, str | bytes) or not isinstance(inputs, Iterable):
            raise ValueError("inputs must be a list of strings or of token id lists")
        options = Options(method, alpha, null_keys, use_model, prompt)
        results: list[Detection] = []
        read = map(self._pipeline.read, inputs)
        while some := list(itertools.islice(read, _INPUTS_AT_ONCE)):
            results += self._pipeline.test(some, options)
        return results
