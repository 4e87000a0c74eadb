"""The quality of marked answers beside that of unmarked answers to the same prompts."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from wepa_serve.auditing.prompts import Question
from wepa_serve.measuring import intervals, quality
from wepa_vllm.internal import TextTokenizer

MEANS = {"tokens": "mean tokens", "logprob": "mean logprob"}
SHARES = {
    "loops": "answers that loop",
    "reaches_limit": "answers that reach the limit",
    "is_right": "right answers",
}
SIGNS = MEANS | SHARES
_TAIL = 0.025 / len(SIGNS)  # so that all the intervals hold together 95 times in 100
_LEAST_PAIRS = 5

Signs = Mapping[str, Any]  # of one answer; None for what is not known


def signs(
    question: Question,
    answer: Mapping[str, Any],
    entropy: float | None,
    tokenizer: TextTokenizer,
    limit: int,
) -> Signs:
    """Length and loops take in any reasoning."""
    tokens = answer.get("token_ids") or tokenizer.ids(answer["text"])
    reason = answer.get("finish_reason")  # which a journal of release 0.1.0 lacks
    return {
        "tokens": len(tokens),
        "logprob": None if entropy is None else -entropy,
        "loops": quality.loops(tokens),
        "reaches_limit": reason == "length" if reason else len(tokens) >= limit,
        "is_right": quality.is_right(answer["text"], question.answer) if question.answer else None,
    }


def _compared(name: str, pairs: Sequence[tuple[Signs, Signs]]) -> dict[str, Any] | None:
    known = [(a[name], b[name]) for a, b in pairs if None not in (a[name], b[name])]
    if len(known) < _LEAST_PAIRS:
        return None
    marked, unmarked = zip(*known, strict=True)
    if name in SHARES:
        difference = intervals.difference_of_shares(marked, unmarked, _TAIL)
    else:
        difference = intervals.mean([a - b for a, b in known], _TAIL)
    return {
        "marked": float(np.mean(marked)),
        "unmarked": float(np.mean(unmarked)),
        "difference": difference,
        "differs": not difference["low"] <= 0 <= difference["high"],
    }


def compare(pairs: Sequence[tuple[Signs, Signs]]) -> dict[str, Any]:
    """Each pair is a marked and an unmarked answer to one prompt."""
    return {name: _compared(name, pairs) for name in SIGNS}
