"""A transformers model in this process."""

import contextlib
import inspect
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias, cast

from wepa_vllm.detection.common.control import Checkpoint
from wepa_vllm.detection.common.prompt import BadPrompt, Prompt
from wepa_vllm.detection.common.view import TOP, ModelView
from wepa_vllm.detection.models.protocol import Pass
from wepa_vllm.detection.text.tokenizer import TextTokenizer, TokenizerSource

if TYPE_CHECKING:
    import torch
    from transformers import PreTrainedModel, PreTrainedTokenizerBase

ModelSource: TypeAlias = "PreTrainedModel | str | os.PathLike[str]"

_UNSTATED_LENGTH = 1024
_HARMLESS = {"add_generation_prompt", "continue_final_message", "documents"}


def _for_template(message: Mapping[str, Any]) -> dict[str, Any]:
    """The message as vLLM hands it to a template: with text content, and parsed arguments."""
    plain: dict[str, Any] = dict(message, content=message["content"] or "")
    if isinstance(plain["content"], list):
        plain["content"] = "\n".join(part["text"] for part in plain["content"])
    if "tool_calls" in plain:
        plain["tool_calls"] = [_parsed(call) for call in plain["tool_calls"]]
    return plain


def _parsed(call: Mapping[str, Any]) -> dict[str, Any]:
    arguments = call["function"].get("arguments") or {}
    arguments = json.loads(arguments) if isinstance(arguments, str) else arguments
    return {**call, "function": {**call["function"], "arguments": arguments}}


def render(tokenizer: "PreTrainedTokenizerBase", prompt: Prompt) -> list[int]:
    if isinstance(prompt, str):
        return list(tokenizer.encode(prompt))
    # Among the method's own arguments are a template, which is a program, and a length to pad to.
    reserved = inspect.signature(tokenizer.apply_chat_template).parameters.keys() - _HARMLESS
    if forbidden := reserved & prompt.chat_template_kwargs.keys():
        raise BadPrompt(f"chat_template_kwargs cannot set {min(forbidden)}")
    options = {"add_generation_prompt": True, **prompt.chat_template_kwargs, "tools": prompt.tools}
    options |= prompt.continuation
    try:
        messages = list(map(_for_template, prompt.as_request()["messages"]))
        return list(tokenizer.apply_chat_template(messages, **options, return_dict=False))
    except Exception as error:  # there is no template, or it raised: it may raise anything
        raise BadPrompt.because(error) from error


def view_of(logits: "torch.Tensor", tokens: Sequence[int]) -> ModelView:
    """The view of some tokens, from the logits [tokens, vocabulary] before each."""
    import torch

    logprobs = logits.float().log_softmax(-1)
    of_tokens = logprobs.gather(1, torch.tensor(tokens, device=logits.device)[:, None])
    top = logprobs.topk(TOP)
    both = torch.cat([of_tokens, top.values], 1)
    return ModelView(both.cpu().numpy(), top.indices.cpu().numpy())


class LocalModel:
    """A transformers causal model, given as an object, folder or hub name."""

    def __init__(self, model: ModelSource) -> None:
        try:
            from transformers import AutoModelForCausalLM
        except ImportError as error:
            raise ValueError(
                "detection with a model needs torch and transformers: install the `model` extra"
            ) from error
        if isinstance(model, str | os.PathLike):
            model = AutoModelForCausalLM.from_pretrained(model)
        self._model = cast("PreTrainedModel", model)
        config = self._model.eval().config.get_text_config()
        self.vocabulary: int = config.vocab_size
        self.max_length: int = getattr(config, "max_position_embeddings", _UNSTATED_LENGTH)
        self.name: str = self._model.name_or_path
        self.given_tokenizer: TokenizerSource | None = None  # the user's, if it is this model's

    @cached_property
    def tokenizer(self) -> "PreTrainedTokenizerBase":
        """Renders prompts. The model's own is loaded only where the user's cannot."""
        from transformers import AutoTokenizer, PreTrainedTokenizerBase, PreTrainedTokenizerFast

        if isinstance(self.given_tokenizer, PreTrainedTokenizerBase):
            return self.given_tokenizer
        given = (
            [self.given_tokenizer] if isinstance(self.given_tokenizer, str | os.PathLike) else []
        )
        loaded = []
        for source in filter(None, [*given, self.name]):
            with contextlib.suppress(OSError, ValueError):
                loaded.append(AutoTokenizer.from_pretrained(source))
                if loaded[-1].chat_template:
                    return loaded[-1]
        if self.given_tokenizer is not None and (fast := TextTokenizer(self.given_tokenizer).fast):
            loaded.insert(len(given), PreTrainedTokenizerFast(tokenizer_object=fast))
        if not loaded:
            raise ValueError("the model has no tokenizer of its own; give one")
        return loaded[0]

    def render(self, prompt: Prompt, checkpoint: Checkpoint) -> list[int]:
        return render(self.tokenizer, prompt)

    def score(self, passes: Sequence[Pass], checkpoint: Checkpoint) -> Iterator[ModelView]:
        import torch

        for each in passes:
            checkpoint()
            ids = torch.tensor([each.ids], device=self._model.device)
            scored = each.scored
            with torch.inference_mode():
                logits = self._model(ids[:, :-1], logits_to_keep=scored, use_cache=False).logits
                view = view_of(logits[0, -scored:], each.ids[-scored:])
            yield view
