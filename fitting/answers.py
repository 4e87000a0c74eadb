"""Marked answers to fit on, with the probabilities that the sampler drew them from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from testbed.large_model import EVEN_LANES, KEPT, LargeModel
from testbed.marking import Wepa
from testbed.model import CHAT, NEWS, Model, Sampling
from testbed.prompts import as_chat
from testbed.store import Store
from testbed.tasks import Task
from wepa_kernels.layout import F64, I64

_LEAST_TOKENS = 12  # of an answer, so that it can be edited


@dataclass(frozen=True)
class Answer:
    prompt: Any
    temperature: float
    tokens: I64
    probs: F64  # [tokens] with which each was drawn
    top_ids: I64  # [tokens, KEPT]
    top_probs: F64  # [tokens, KEPT]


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


def to_tasks(model: LargeModel, tasks: Sequence[Task]) -> list[Answer]:
    """Answers that end by themselves."""
    found = []
    for answer in model.answers(EVEN_LANES, tasks):
        if len(answer.tokens) >= _LEAST_TOKENS:
            probs, *tops = zip(*model.draws(EVEN_LANES, answer), strict=True)
            padded = (np.array([row + [0] * (KEPT - len(row)) for row in top]) for top in tops)
            drawn = np.array(answer.tokens), np.array(probs), *padded
            found.append(
                Answer(as_chat(answer.task.prompt), EVEN_LANES.sampling.temperature, *drawn)
            )
    return found


def _generate(model: Model, prompts: list[Any], sampling: Sampling, length: int) -> list[Any]:
    mark, steps = Wepa().sampler(sampling, seed=length + len(prompts)), []

    def sampler(logits: torch.Tensor, history: torch.Tensor) -> torch.Tensor:
        probs, ids = sampling.kept(logits)
        tokens = mark(logits, history)
        of_token = (probs * (ids == tokens[:, None])).sum(1)
        padding = 0, KEPT - ids.shape[1]  # a negative one cuts
        steps.append([of_token, *(torch.nn.functional.pad(each, padding) for each in (ids, probs))])
        return tokens

    tokens, _ = model.generate(model.contexts(prompts), length, sampler, "fit")
    return [tokens, *(torch.stack(column, 1).tolist() for column in zip(*steps, strict=True))]
