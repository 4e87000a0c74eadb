"""What a language model makes of a text: how likely it finds each token, and its own favourites."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias

import numpy as np

from wepa_kernels.layout import F32, I64
from wepa_vllm.arguments import MAX_TOKEN_ID

TOP = 5

# Called often during long work, which it may end by raising.
Checkpoint: TypeAlias = Callable[[], None]


@dataclass(frozen=True)
class Chat:
    """A prompt in the terms of OpenAI's chat route."""

    messages: Sequence[Mapping[str, Any]]
    tools: Sequence[Mapping[str, Any]] | None = None
    chat_template_kwargs: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, question: str) -> "Chat":
        return cls([{"role": "user", "content": question}])

    def as_request(self) -> dict[str, Any]:
        """For a chat route. Images and other media are left out, so nothing is ever fetched."""
        body: dict[str, Any] = {"messages": list(map(_text_only, self.messages))}
        extras = {"tools": self.tools, "chat_template_kwargs": self.chat_template_kwargs}
        return body | {name: value for name, value in extras.items() if value}


def _text_only(message: Mapping[str, Any]) -> dict[str, Any]:
    """Also without the null fields of an SDK's reply."""
    own = {name: value for name, value in message.items() if value not in (None, [])}
    content = message.get("content")
    if isinstance(content, list):
        parts = ({"text": part} if isinstance(part, str) else part for part in content)
        texts = (part.get("text") for part in parts if isinstance(part, Mapping))
        content = [{"type": "text", "text": text} for text in texts if text is not None] or ""
    return own | {"content": content}


Prompt: TypeAlias = str | Chat  # a string is a completion's prompt


@dataclass(frozen=True)
class Pass:
    """One run of the model."""

    ids: list[int]
    scored: int  # how many of the last ids to give logprobs for


@dataclass(frozen=True)
class ModelView:
    logprobs: F32  # [tokens, 1 + TOP] the token's own, then the TOP highest in falling order
    favourites: I64  # [tokens, TOP] the ids of those highest
    prompted: bool = False

    def __getitem__(self, part: slice) -> "ModelView":
        return ModelView(self.logprobs[part], self.favourites[part], self.prompted)

    @classmethod
    def joined(cls, parts: Sequence["ModelView"], prompted: bool) -> "ModelView":
        logprobs = np.concatenate([part.logprobs for part in parts])
        return cls(logprobs, np.concatenate([part.favourites for part in parts]), prompted)

    @classmethod
    def ranked(cls, tokens: Sequence[int], rows: Iterable[Mapping[int, float]]) -> "ModelView":
        """From vLLM's prompt logprobs: for each token, its own and the favourites', by id."""
        logprobs = np.full((len(tokens), 1 + TOP), -np.inf, np.float32)
        favourites = np.zeros((len(tokens), TOP), np.int64)
        for index, (token, row) in enumerate(zip(tokens, rows, strict=True)):
            best = sorted(row, key=row.__getitem__, reverse=True)[:TOP]
            logprobs[index, : 1 + len(best)] = [row[each] for each in (token, *best)]
            favourites[index, : len(best)] = best
        return cls(logprobs, favourites.clip(0, MAX_TOKEN_ID))


def prompt_from(
    prompt: object, tools: object = None, chat_template_kwargs: object = None
) -> Prompt | None:
    """From a user's arguments. A message may be an object of the `openai` client."""
    if prompt is None or isinstance(prompt, str) or prompt == []:
        if tools or chat_template_kwargs:
            raise BadPrompt("tools and chat_template_kwargs need a list of messages as the prompt")
        return prompt if isinstance(prompt, str) and prompt else None
    if not isinstance(prompt, Sequence):
        raise BadPrompt("prompt must be a string or a list of messages")
    messages = [each.model_dump() if hasattr(each, "model_dump") else each for each in prompt]
    if not all(isinstance(message, Mapping) for message in messages):
        raise BadPrompt("prompt must be a string or a list of messages")
    if not isinstance(tools, Sequence | None) or not isinstance(
        chat_template_kwargs, Mapping | None
    ):
        raise BadPrompt("tools must be a list, and chat_template_kwargs a mapping")
    return Chat(messages, tools, chat_template_kwargs or {})


class BadPrompt(ValueError):
    @classmethod
    def because(cls, cause: object) -> "BadPrompt":
        return cls(f"the model's chat template cannot render the prompt: {str(cause)[:300]}")


class ModelUnavailable(Exception):
    """The model cannot help with this text; detection goes on without it."""


class LanguageModel(Protocol):
    @property
    def vocabulary(self) -> int: ...

    @property
    def max_length(self) -> int:
        """Of a pass."""

    def render(self, prompt: Prompt, checkpoint: Checkpoint) -> list[int]:
        """The ids that the sampler saw before its first token. May raise BadPrompt."""

    def score(self, passes: Sequence[Pass], checkpoint: Checkpoint) -> Iterator[ModelView]:
        """A view for each pass, in order. Later passes may be under way meanwhile."""
