"""A transformers model in this process."""

import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from wepa_vllm.detection.model.view import MAX_PASS, TOP, ModelView, Prompt, context_ids, passes


class LocalModel:
    """Model views from a transformers causal model, given as an object, folder or hub name."""

    def __init__(self, model: Any) -> None:
        try:
            from transformers import AutoModelForCausalLM, AutoTokenizer
        except ImportError as error:
            raise ValueError(
                "detection with a model needs torch and transformers: install the `model` extra"
            ) from error
        if isinstance(model, str | os.PathLike):
            model = AutoModelForCausalLM.from_pretrained(model)
        self._model = model.eval()
        self.vocabulary = model.config.get_text_config().vocab_size
        self.tokenizer = AutoTokenizer.from_pretrained(model.name_or_path)

    def view(self, tokens: Sequence[int], prompt: Prompt, seconds: float = math.inf) -> ModelView:
        import torch

        config = self._model.config.get_text_config()
        max_length = getattr(config, "max_position_embeddings", MAX_PASS)
        rows = [np.empty((0, 1 + TOP), np.float32)]
        for ids, scored in passes(context_ids(self.tokenizer, prompt), tokens, max_length):
            batch = torch.tensor([ids], device=self._model.device)
            with torch.inference_mode():
                logits = self._model(batch[:, :-1], logits_to_keep=scored, use_cache=False).logits
                logprobs = logits[0, -scored:].float().log_softmax(-1)
                own = logprobs.gather(1, batch[0, -scored:, None])
                rows.append(torch.cat([own, logprobs.topk(TOP).values], 1).cpu().numpy())
        return ModelView(np.concatenate(rows), prompted=bool(prompt))
