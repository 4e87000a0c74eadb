"""Noticing that a prompt ends in an answer which is to be continued.

Only the renderer of a chat knows that. It leaves the answer's text in the prompt that it makes, and
admission counts the tokens.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Sequence
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec

from wepa_vllm.engine.wrapping import around

if TYPE_CHECKING:
    from vllm.renderers import ChatParams
    from vllm.tokenizers import TokenizerLike

Rest = ParamSpec("Rest")  # the arguments that a wrapper only passes on
Rendered = tuple[Sequence[Sequence[Any]], Sequence[Any]]  # the conversations, and their prompts

_FIELD = "_wepa_continues"  # of a prompt


def _noted(rendered: Rendered, params: ChatParams) -> Rendered:
    if params.chat_template_kwargs.get("continue_final_message"):
        for conversation, prompt in zip(*rendered, strict=True):
            if conversation and conversation[-1].get("role") == "assistant":
                content: Any = conversation[-1].get("content") or ""
                parts = [{"text": content}] if isinstance(content, str) else content
                prompt[_FIELD] = "".join(part.get("text", "") for part in parts)
    return rendered


def install() -> None:
    from vllm.renderers import BaseRenderer

    @around(BaseRenderer, "render_chat")
    def _offline(
        original: Callable[Concatenate[BaseRenderer, object, ChatParams, Rest], Rendered],
        self: BaseRenderer,
        conversations: object,
        chat_params: ChatParams,
        *args: Rest.args,
        **kwargs: Rest.kwargs,
    ) -> Rendered:
        return _noted(original(self, conversations, chat_params, *args, **kwargs), chat_params)

    @around(BaseRenderer, "render_chat_async")
    async def _served(
        original: Callable[
            Concatenate[BaseRenderer, object, ChatParams, Rest], Awaitable[Rendered]
        ],
        self: BaseRenderer,
        conversations: object,
        chat_params: ChatParams,
        *args: Rest.args,
        **kwargs: Rest.kwargs,
    ) -> Rendered:
        rendered = await original(self, conversations, chat_params, *args, **kwargs)
        return _noted(rendered, chat_params)


def length(prompt: object, tokenizer: TokenizerLike | None) -> int:
    """How many of a prompt's last tokens are the answer so far.

    The template may join the first to its own, and the count is then off by one. That changes the
    states of a few tokens at most.
    """
    text = prompt.get(_FIELD) if isinstance(prompt, dict) else None
    return len(tokenizer.encode(text, add_special_tokens=False)) if text and tokenizer else 0
