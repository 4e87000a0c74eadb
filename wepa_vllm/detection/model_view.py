"""What a language model makes of a text: how likely it finds each token, and its own favourites."""

import math
import os
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

TOP = 4
_SCORED_PER_PASS = 384  # bounds the [tokens, vocabulary] logits of one pass
_OVERLAP = 96
_MAX_PASS = 1024

# A string is a completion's prompt; messages are a chat's.
Prompt: TypeAlias = str | Sequence[Mapping[str, Any]] | None


@dataclass(frozen=True)
class ModelView:
    # [tokens, 1 + TOP]: the token's log-probability, then the TOP highest in falling order.
    logprobs: NDArray[np.float32]
    prompted: bool


class BadPrompt(ValueError):
    pass


def context_ids(tokenizer: Any, prompt: Prompt) -> list[int]:
    """The token ids to put before the text. `tokenizer` is a transformers tokenizer.

    With no prompt, a chat model reads the text as its answer to an empty message.
    """
    if prompt and isinstance(prompt, str):
        return list(tokenizer.encode(prompt))
    messages = list(prompt or [{"role": "user", "content": ""}])
    try:
        options = {"add_generation_prompt": True, "tokenize": True, "return_dict": False}
        return list(tokenizer.apply_chat_template(messages, **options))
    except Exception as error:  # there is no template, or it raised: it may raise anything
        if not prompt:
            return list(tokenizer.encode("\n"))
        raise BadPrompt(f"the model's chat template cannot render the prompt: {error}") from error


def passes(
    context: Sequence[int], tokens: Sequence[int], max_length: int
) -> Iterator[tuple[list[int], int]]:
    """Cut a text into forward passes: (input ids, how many of the last ids to score)."""
    room = min(max_length, _MAX_PASS)
    step = min(_SCORED_PER_PASS, room // 2)
    for start in range(0, len(tokens), step):
        scored = tokens[start : start + step]
        before = tokens[max(0, start - _OVERLAP) : start] if start else context
        yield [*before[len(scored) - room :], *scored], len(scored)


class ModelUnavailable(Exception):
    """The model cannot help with this text; detection goes on without it."""


class OutOfTime(ModelUnavailable):
    def __init__(self) -> None:
        super().__init__("the model ran out of time for this call; send less text")


class Reader(ABC):
    tokenizer: Any
    vocabulary: int

    @abstractmethod
    def view(self, tokens: Sequence[int], prompt: Prompt, seconds: float = math.inf) -> ModelView:
        """A reader that shares its model with others waits at most `seconds` for it."""


class TransformersReader(Reader):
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
        max_length = getattr(config, "max_position_embeddings", _MAX_PASS)
        rows = [np.empty((0, 1 + TOP), np.float32)]
        for ids, scored in passes(context_ids(self.tokenizer, prompt), tokens, max_length):
            batch = torch.tensor([ids], device=self._model.device)
            with torch.inference_mode():
                logits = self._model(batch[:, :-1], logits_to_keep=scored, use_cache=False).logits
                logprobs = logits[0, -scored:].float().log_softmax(-1)
                own = logprobs.gather(1, batch[0, -scored:, None])
                rows.append(torch.cat([own, logprobs.topk(TOP).values], 1).cpu().numpy())
        return ModelView(np.concatenate(rows), prompted=bool(prompt))
