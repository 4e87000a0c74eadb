"""The quality of marked answers beside that of unmarked answers to the same prompts."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from wepa_serve.auditing import texts
from wepa_serve.auditing.questions import Question
from wepa_serve.auditing.routes import Answer
from wepa_serve.measuring import by_prompt, intervals, quality
from wepa_vllm.internal.text import TextTokenizer

MEANS = {"tokens": "mean tokens", "logprob": "mean logprob"}
SHARES = {
    "loops": "answers that loop",
    "reaches_limit": "answers that reach the limit",
    "is_right": "right answers",
}
SIGNS = MEANS | SHARES
_TAIL = 0.025 / len(SIGNS)  # so that all the intervals hold together 95 times in 100
LEAST_PROMPTS = 5

Signs = Mapping[str, Any]  # of one answer; None for what is not known
Pair = tuple[str, Signs, Signs]  # a prompt, a marked answer to it and an unmarked one


def signs(
    question: Question,
    answer: Answer,
    entropy: float | None,
    tokenizer: TextTokenizer,
    limit: float,
) -> Signs:
    """Length and loops take in any reasoning."""
    text = texts.of(question, answer).received
    tokens = answer.get("token_ids") or tokenizer.ids(text)
    reason = answer.get("finish_reason")  # which a journal of release 0.1.0 lacks
    return {
        "tokens": len(tokens),
        "logprob": None if entropy is None else -entropy,
        "loops": quality.loops(tokens),
        "reaches_limit": reason == "length" if reason else len(tokens) >= limit,
        "is_right": quality.is_right(text, question.answer) if question.answer else None,
    }


def _compared(name: str, pairs: Sequence[Pair]) -> dict[str, Any] | None:
    """Each prompt counts once.

    A mark keeps the model's distribution on average over keys. Under one key, the answers to one
    prompt come from the same few draws, and their mean stays off however many there are.
    """
    known = [(prompt, a[name], b[name]) for prompt, a, b in pairs if None not in (a[name], b[name])]
    marked = by_prompt.means([(prompt, value) for prompt, value, _ in known])
    unmarked = by_prompt.means([(prompt, value) for prompt, _, value in known])
    if len(marked) < LEAST_PROMPTS:
        return None
    if name in SHARES:
        difference = intervals.difference_of_shares(marked, unmarked, _TAIL)
    else:
        difference = intervals.mean([a - b for a, b in zip(marked, unmarked, strict=True)], _TAIL)
    return {
        "marked": float(np.mean(marked)),
        "unmarked": float(np.mean(unmarked)),
        "difference": difference | {"n": len(known), "prompts": len(marked)},
        "differs": not difference["low"] <= 0 <= difference["high"],
    }


def compare(pairs: Sequence[Pair]) -> dict[str, Any]:
    return {name: _compared(name, pairs) for name in SIGNS}
