"""What a text answered, as users give it: a completion's prompt or a chat."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias


class _MessageObject(Protocol):
    """A message as the `openai` client returns it."""

    def model_dump(self) -> dict[str, Any]: ...


Message: TypeAlias = Mapping[str, Any] | _MessageObject


@dataclass(frozen=True)
class Chat:
    """A prompt in the terms of OpenAI's chat route."""

    messages: Sequence[Mapping[str, Any]]
    tools: Sequence[Mapping[str, Any]] | None = None
    chat_template_kwargs: Mapping[str, Any] = field(default_factory=dict)
    continue_final_message: bool = False  # the text goes on from the last message, the assistant's

    @classmethod
    def of(cls, question: str) -> "Chat":
        return cls([{"role": "user", "content": question}])

    @property
    def continuation(self) -> dict[str, bool]:
        """What a chat route or a template must be told, if the text goes on from a message."""
        flags = {"continue_final_message": True, "add_generation_prompt": False}
        return flags if self.continue_final_message else {}

    def as_request(self) -> dict[str, Any]:
        """The body for a chat route. Media are left out, so that nothing is ever fetched."""
        body: dict[str, Any] = {"messages": list(map(_text_only, self.messages))}
        extras = {"tools": self.tools, "chat_template_kwargs": self.chat_template_kwargs}
        body |= self.continuation
        return body | {name: value for name, value in extras.items() if value}


def _text_only(message: Mapping[str, Any]) -> dict[str, Any]:
    """The message without its media, and without the null fields of an SDK's reply."""
    fields = {name: value for name, value in message.items() if value not in (None, [])}
    content = message.get("content")
    if isinstance(content, list):
        parts = ({"text": part} if isinstance(part, str) else part for part in content)
        texts = (part.get("text") for part in parts if isinstance(part, Mapping))
        content = [{"type": "text", "text": text} for text in texts if text is not None] or ""
    return fields | {"content": content}


Prompt: TypeAlias = str | Chat  # a string is a completion's prompt


def prompt_from(
    prompt: object,
    tools: object = None,
    chat_template_kwargs: object = None,
    continue_final_message: bool = False,
) -> Prompt | None:
    """The prompt that a user's arguments state. A message may be an `openai` client's object."""
    if prompt is None or isinstance(prompt, str) or prompt == []:
        if tools or chat_template_kwargs:
            raise BadPrompt("tools and chat_template_kwargs need a list of messages as the prompt")
        if continue_final_message:
            raise BadPrompt("continue_final_message needs a list of messages as the prompt")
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
    return Chat(messages, tools, chat_template_kwargs or {}, bool(continue_final_message))


class BadPrompt(ValueError):
    @classmethod
    def because(cls, cause: object) -> "BadPrompt":
        return cls(f"the model's chat template cannot render the prompt: {str(cause)[:300]}")
