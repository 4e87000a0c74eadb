"""What the fits of all kinds of key share: the tokens' noise, the network and its training."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from fitting.examples import Example
from wepa_kernels.layout import COMPONENTS, LEVELS, LOWEST_RACE_OCTAVE, REGIMES
from wepa_vllm.detection.expectation import components
from wepa_vllm.detection.expectation.network import ALONE, RACE_GAIN, RACED
from wepa_vllm.detection.expectation.rivals import Rivals

Columns = dict[str, np.ndarray]  # some tokens' fields of a `Tokens`

_BATCH = 1024
_NOISE_DRAWS = 12


@dataclass(frozen=True)
class Tokens:
    """All the examples' tokens, end to end. Each kind of key adds the labels that it needs."""

    features: Tensor
    regimes: Tensor
    racers: Tensor  # [tokens, 1 + rivals] the sampler's probabilities; 0 for a token it never drew
    weights: Tensor  # [tokens, rivals] as the detector sees them
    chosen: Tensor  # [tokens, COMPONENTS] for a race

    @classmethod
    def of(cls, examples: Iterable[Columns]) -> Self:
        parts = list(examples)
        names = (field.name for field in fields(cls))
        return cls(
            *(torch.tensor(np.concatenate([part[name] for part in parts])) for name in names)
        )

    def __getitem__(self, part: Tensor) -> Self:
        return replace(self, **{name: value[part] for name, value in vars(self).items()})


def race_columns(example: Example, rivals: Rivals | None) -> Columns:
    """Who ran in each token's race, as the sampler knew it and as the detector sees it."""
    answer = example.answer
    origins = example.origins
    racers = answer.probs[origins, None]
    weights = np.zeros((len(origins), 0))
    odds = np.ones(len(origins))
    if rivals:
        same = rivals.tokens[:, :, None] == answer.top_ids[origins, None, :]
        of_rivals = (same * answer.top_probs[origins, None, :]).sum(axis=2)
        racers = np.column_stack([racers, of_rivals])
        weights = rivals.weights
        odds = rivals.odds
    return {
        "racers": (racers * (origins >= 0)[:, None]).astype(np.float32),
        "weights": weights.astype(np.float32),
        "chosen": components.for_race(odds),
    }


def noise_given(racers: Tensor) -> Tensor:
    """[tokens, draws, 1 + rivals] fresh values of -log u, given that each token won its race.

    The winning time is Exp(1), and the others exceed it by Exp(1). So one marked text serves as
    many. Where the probabilities in `racers` are 0, the noise is unrelated.
    """
    tokens, entrants = racers.shape
    winning = torch.empty(tokens, _NOISE_DRAWS, 1).exponential_()
    excess = torch.empty(tokens, _NOISE_DRAWS, entrants).exponential_()
    excess[:, :, 0] *= racers[:, :1] == 0
    return racers[:, None] * winning + excess + 1e-20


def _levels(odds: Tensor) -> Tensor:
    level = (odds.contiguous().view(torch.int32) >> 20) - (127 + LOWEST_RACE_OCTAVE) * 8
    return level.clamp(0, LEVELS - 1).long()


def rounded(values: Tensor, decimals: int = 3) -> Any:
    return values.detach().double().round(decimals=decimals).tolist()


class Student(torch.nn.Module):
    """A network in training. A subclass's `forward` takes a batch and gives [2, tokens]: the nats
    to expect, and a term that only teaches."""

    def __init__(self, data: Tokens, hidden: list[int]) -> None:
        super().__init__()
        torch.manual_seed(0)
        self.with_model = data.weights.shape[1] > 0
        outputs = RACE_GAIN + 1 if self.with_model else ALONE.stop
        sizes = [data.features.shape[1], *hidden, outputs * REGIMES]
        self.layers = torch.nn.ModuleList(map(torch.nn.Linear, sizes, sizes[1:]))
        # What all regimes have in common is learnt from all examples.
        self.shared = torch.nn.Linear(hidden[-1], outputs, bias=False)
        self._table = torch.tensor(components.of_races().ratios)

    def logits(self, batch: Tokens) -> tuple[Tensor, Tensor]:
        """[tokens, outputs] in each token's true regime, and [tokens] the logit of racing."""
        hidden = batch.features
        for layer in self.layers[:-1]:
            hidden = layer(hidden).tanh()
        by_regime = self.layers[-1](hidden).view(len(hidden), -1, REGIMES)
        by_regime = by_regime + self.shared(hidden)[..., None]
        return by_regime[torch.arange(len(hidden)), :, batch.regimes], by_regime[:, -1, 0]

    def _mixed(self, logits: Tensor, chosen: Tensor, odds: Tensor) -> Tensor:
        ratios = self._table[chosen[:, :, None], _levels(odds)[:, None, :]]
        return (logits.softmax(1)[:, :, None] * ratios).sum(1)

    def ratios_alone(self, logits: Tensor, noise: Tensor) -> Tensor:
        """[tokens, draws] the likelihood ratios of each token's own noise."""
        chosen = torch.arange(COMPONENTS).expand(len(logits), -1)
        return self._mixed(logits[:, ALONE], chosen, noise[:, :, 0])

    def ratios_raced(self, logits: Tensor, noise: Tensor, batch: Tokens) -> Tensor:
        """[tokens, draws] the likelihood ratios of each token's race."""
        odds = noise[:, :, 0] * (batch.weights[:, None] / noise[:, :, 1:]).amax(2)
        return self._mixed(logits[:, RACED], batch.chosen, odds)

    def stored(self) -> dict[str, Any]:
        layers = [[layer.weight.T, layer.bias] for layer in self.layers]
        layers[-1][0] = layers[-1][0] + self.shared.weight.T.repeat_interleave(REGIMES, dim=1)
        return {"layers": [list(map(rounded, layer)) for layer in layers]}


def train(student: Student, data: Tokens, steps: int, decay: float) -> None:
    by_regime = student.layers[-1].weight
    shared = [each for each in student.parameters() if each.ndim == 2 and each is not by_regime]
    groups = [
        {"params": shared, "weight_decay": decay},
        {"params": [by_regime], "weight_decay": 4 * decay},
        {"params": [each for each in student.parameters() if each.ndim != 2], "weight_decay": 0.0},
    ]
    optimizer = torch.optim.AdamW(groups)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.02, total_steps=steps)
    for _ in range(steps):
        batch = data[torch.randint(len(data.regimes), (_BATCH,))]
        optimizer.zero_grad()
        (-student(batch).sum(0).mean()).backward()
        optimizer.step()
        schedule.step()


@torch.no_grad()
def nats_by_regime(student: Student, data: Tokens) -> dict[int, float]:
    nats = {}
    for regime in data.regimes.unique().tolist():
        part = data[(data.regimes == regime).nonzero()[:30_000, 0]]
        nats[regime] = round(float(student(part)[0].mean()), 3)
    return nats
