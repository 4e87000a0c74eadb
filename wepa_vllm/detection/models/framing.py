"""Giving the model the view that the sampler had: what stands before a text, pass by pass."""

import re
from collections.abc import Iterator, Sequence

from wepa_vllm.detection.common.control import Checkpoint
from wepa_vllm.detection.common.prompt import BadPrompt, Chat, Prompt
from wepa_vllm.detection.models.protocol import LanguageModel, Pass
from wepa_vllm.detection.text.tokenizer import TextTokenizer

_MAX_PASS = 2048
_SCORED_PER_PASS = 384  # bounds the [tokens, vocabulary] logits of one pass
_OVERLAP = 96  # tokens of the text before those that a later pass scores
_FRAME = 96  # tokens of the context that a later pass keeps
_HEAD = 24  # of those, from its start: the BOS token and the chat frame
_OPEN_THOUGHT = re.compile(r"(?:<((?:\w+:)?think(?:ing)?)>|\[THINK\])\s*$")
_OPEN_CHANNEL = "<|start|>assistant"  # gpt-oss names a channel next, and reasons first


def render(model: LanguageModel, prompt: Prompt | None, checkpoint: Checkpoint) -> list[int]:
    """The ids before the text. With no prompt, it stands as the answer to an empty message."""
    if prompt:
        return model.render(prompt, checkpoint)
    try:
        return model.render(Chat.of(""), checkpoint)
    except BadPrompt:  # it has no chat template
        return model.render("\n", checkpoint)


def before_answer(context: list[int], tokens: Sequence[int], tokenizer: TextTokenizer) -> list[int]:
    """The context with any thinking block closed that a reasoning model's template has opened.

    The block stays open if the text holds the thought too.
    """
    tail = tokenizer.decode(context[-8:], named=True)
    if thought := _OPEN_THOUGHT.search(tail):
        closing = ["\n", f"</{thought[1]}>", "\n\n"] if thought[1] else ["[/THINK]"]
        if "".join(closing).strip() not in tokenizer.decode(tokens, named=True):
            return context + tokenizer.markup(closing)
    elif tail.endswith(_OPEN_CHANNEL):
        return context + tokenizer.markup(["<|channel|>", "final", "<|message|>"])
    return context


def _shortened(context: Sequence[int], budget: int) -> list[int]:
    """The context with as much cut from its middle as it takes to fit in `budget`."""
    if len(context) <= budget:
        return list(context)
    head = max(1, min(_HEAD, budget // 4))
    return [*context[:head], *context[len(context) - budget + head :]]


def passes(context: Sequence[int], tokens: Sequence[int], max_length: int) -> Iterator[Pass]:
    """Cut a text into runs of the model, each with some of what came before it."""
    budget = min(max_length, _MAX_PASS)
    step = min(_SCORED_PER_PASS, budget // 2)
    for start in range(0, len(tokens), step):
        scored = tokens[start : start + step]
        spare = budget - len(scored)
        frame = _shortened(context, min(_FRAME, (spare + 1) // 2) if start else spare)
        overlap = min(start, _OVERLAP, spare - len(frame))
        yield Pass([*frame, *tokens[start - overlap : start], *scored], len(scored))
