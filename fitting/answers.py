"""Marked answers to fit on, with the probabilities that the sampler drew them from."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from testbed.marking import Wepa
from testbed.model import CHAT, NEWS, Model, Sampling
from testbed.prompts import as_chat
from testbed.store import Store
from wepa_kernels.layout import F64, I64

_KEPT = 16  # of the sampler's likeliest tokens; the others count as impossible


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


@dataclass(frozen=True)
class Group:
    """Answers of one length, sampled in one way."""

    sampling: Sampling
    prompts: list[Any]
    length: int

    def answers(self, model: Callable[[], Model], store: Store) -> list[Answer]:
        """Generate them, or take them from the store without loading the model."""
        if not self.prompts:
            return []
        columns = store.get(
            "fit",
            (self.sampling, self.prompts, self.length),
            lambda: _generate(model(), self.prompts, self.sampling, self.length),
        )
        return [
            Answer(prompt, self.sampling.temperature, *map(np.array, row))
            for prompt, *row in zip(self.prompts, *columns, strict=True)
        ]


def of_all_temperatures(prompts: list[str]) -> list[Group]:
    chats = list(map(as_chat, prompts))
    return [
        Group(CHAT, chats, 200),
        Group(Sampling(0.5, 0.95), chats[1::3], 96),
        Group(Sampling(0.8), chats[2::3], 96),
        Group(Sampling(1.0, 0.95), chats[::3], 80),
        Group(NEWS, prompts, 80),
    ]


def _generate(model: Model, prompts: list[Any], sampling: Sampling, length: int) -> list[Any]:
    mark, steps = Wepa().sampler(sampling, seed=length + len(prompts)), []

    def sampler(logits: torch.Tensor, history: torch.Tensor) -> torch.Tensor:
        probs, ids = sampling.kept(logits)
        tokens = mark(logits, history)
        of_token = (probs * (ids == tokens[:, None])).sum(1)
        padding = 0, _KEPT - ids.shape[1]  # a negative one cuts
        steps.append([of_token, *(torch.nn.functional.pad(each, padding) for each in (ids, probs))])
        return tokens

    tokens, _ = model.generate(model.contexts(prompts), length, sampler, "fit")
    return [tokens, *(torch.stack(column, 1).tolist() for column in zip(*steps, strict=True))]
