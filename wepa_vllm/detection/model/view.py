"""What a language model makes of a text: how likely it finds each token, and its own favourites."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

TOP = 4
_SCORED_PER_PASS = 384  # bounds the [tokens, vocabulary] logits of one pass
_OVERLAP = 96
MAX_PASS = 1024

# A string is a completion's prompt; messages are a chat's.
Prompt: TypeAlias = str | Sequence[Mapping[str, Any]] | None


@dataclass(frozen=True)
class ModelView:
    # [tokens, 1 + TOP]: the token's log-probability, then the TOP highest in falling order.
    logprobs: NDArray[np.float32]
    prompted: bool

    def __getitem__(self, part: slice) -> "ModelView":
        return ModelView(self.logprobs[part], self.prompted)


class BadPrompt(ValueError):
    pass


def context_ids(tokenizer: Any, prompt: Prompt) -> list[int]:
    """The token ids to put before the text. `tokenizer` is a transformers tokenizer.

    With no prompt, a chat model takes the text for its answer to an empty message.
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
    room = min(max_length, MAX_PASS)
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


class LanguageModel(Protocol):
    vocabulary: int

    def view(self, tokens: Sequence[int], prompt: Prompt, seconds: float = math.inf) -> ModelView:
        """A model that others use too is waited for at most `seconds`."""
