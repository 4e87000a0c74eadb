"""Marked answers to fit and tune on, with the probabilities that the sampler drew them from."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from benchmarks.evaluation.model import CHAT, NEWS, Model, Sampling
from benchmarks.evaluation.schemes import Wepa
from benchmarks.evaluation.store import Store, as_chat
from wepa_kernels.layout import F64, I64

_KEPT = 16  # of the sampler's likeliest tokens; the others count as impossible
# (sampling, as a chat, every how many-th prompt, tokens)
_GROUPS = [
    (CHAT, True, 1, 200),
    (Sampling(0.5, 0.95), True, 3, 96),
    (Sampling(0.8), True, 3, 96),
    (Sampling(1.0, 0.95), True, 3, 80),
    (NEWS, False, 1, 80),
]


@dataclass(frozen=True)
class Answer:
    prompt: Any
    temperature: float
    tokens: I64
    probs: F64  # [tokens] with which each was drawn
    top_ids: I64  # [tokens, _KEPT]
    top_probs: F64  # [tokens, _KEPT]


def split(prompts: list[str]) -> tuple[list[str], list[str]]:
    """(the prompts to fit on, the prompts to tune on)"""
    return [prompt for n, prompt in enumerate(prompts) if n % 3 != 2], prompts[2::3]


def for_fitting(model: Model, store: Store, prompts: list[str]) -> list[Answer]:
    answers = []
    for number, (sampling, chat, every, length) in enumerate(_GROUPS):
        group = [as_chat(each) if chat else each for each in prompts[number % every :: every]]
        answers += _answers(model, store, group, sampling, length)
    return answers


def for_tuning(model: Model, store: Store, prompts: list[str]) -> list[Answer]:
    return _answers(model, store, [as_chat(prompt) for prompt in prompts] * 2, CHAT, 200)


def _answers(
    model: Model, store: Store, prompts: list[Any], sampling: Sampling, length: int
) -> list[Answer]:
    columns = store.get(
        "fit", (sampling, prompts, length), lambda: _generate(model, prompts, sampling, length)
    )
    return [
        Answer(prompt, sampling.temperature, *map(np.array, row))
        for prompt, *row in zip(prompts, *columns, strict=True)
    ]


def _generate(model: Model, prompts: list[Any], sampling: Sampling, length: int) -> list[Any]:
    mark, steps = Wepa().sampler(sampling, seed=length + len(prompts)), []

    def sampler(logits: torch.Tensor, history: torch.Tensor) -> torch.Tensor:
        probs, ids = sampling.kept(logits)
        tokens = mark(logits, history)
        own = (probs * (ids == tokens[:, None])).sum(1)
        padding = 0, _KEPT - ids.shape[1]  # a negative one cuts
        steps.append([own, *(torch.nn.functional.pad(each, padding) for each in (ids, probs))])
        return tokens

    tokens, _ = model.generate(model.contexts(prompts), length, sampler, "fit")
    return [tokens, *(torch.stack(column, 1).tolist() for column in zip(*steps, strict=True))]
