"""Training a network to maximise the evidence along each example's true alignment."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fitting.examples import FOREIGN, Example
from wepa_kernels.layout import JUMP_DECAY, LEVELS, LOWEST_RACE_OCTAVE, REGIMES, SHORT_JUMP_STATES
from wepa_vllm.detection import components
from wepa_vllm.detection.features import features
from wepa_vllm.detection.model.rivals import rivals
from wepa_vllm.detection.network import ADVANCE, ADVANCES, ALONE, RACE_GAIN, RACED
from wepa_vllm.detection.traits import boundaries

_BATCH, _NOISE_DRAWS = 1024, 12


@dataclass(frozen=True)
class Tokens:
    """All the examples' tokens, end to end."""

    features: Tensor
    regimes: Tensor
    advances: Tensor
    boundaries: Tensor
    racers: (
        Tensor  # [tokens, 1 + rivals] the sampler's probabilities; 0 where it drew no such token
    )
    weights: Tensor  # [tokens, rivals] as the detector sees them
    chosen: Tensor  # [tokens, COMPONENTS] for a race

    def __getitem__(self, part: Tensor) -> "Tokens":
        return Tokens(*(getattr(self, each.name)[part] for each in fields(self)))


def _columns(example: Example) -> list[np.ndarray]:
    answer, candidate, origins = example.answer, example.candidate, example.origins
    tokens, view = candidate.tokens, candidate.view
    seen = view and (view, rivals(tokens, view))
    racers, weights, odds = answer.probs[origins, None], np.zeros((len(tokens), 0)), origins * 0 + 1
    if seen:
        same = seen[1].tokens[:, :, None] == answer.top_ids[origins, None, :]
        racers = np.column_stack([racers, (same * answer.top_probs[origins, None, :]).sum(axis=2)])
        weights, odds = seen[1].weights, seen[1].odds
    columns = [
        features(tokens, candidate.traits, seen),
        np.full(len(tokens), int(example.regime)),
        example.advances,
        boundaries(candidate.traits).astype(np.int64),
        (racers * (origins >= 0)[:, None]).astype(np.float32),
        weights.astype(np.float32),
        components.for_race(odds),
    ]
    return [column[origins != FOREIGN] for column in columns]


def _levels(odds: Tensor) -> Tensor:
    level = (odds.contiguous().view(torch.int32) >> 20) - (127 + LOWEST_RACE_OCTAVE) * 8
    return level.clamp(0, LEVELS - 1).long()


def _noise(batch: Tokens) -> Tensor:
    """[tokens, draws, 1 + rivals] fresh values of -log u, given that each token won its race.

    The winning time is Exp(1), and the others exceed it by Exp(1). So one marked text serves as
    many. A token that an edit made has unrelated noise.
    """
    tokens, racers = batch.racers.shape
    winning = torch.empty(tokens, _NOISE_DRAWS, 1).exponential_()
    excess = torch.empty(tokens, _NOISE_DRAWS, racers).exponential_()
    excess[:, :, 0] *= batch.racers[:, :1] == 0
    return batch.racers[:, None] * winning + excess + 1e-20


def _gain(logits: Tensor, chosen: Tensor, levels: Tensor, table: Tensor) -> Tensor:
    ratios = table[chosen[:, :, None], levels[:, None, :]]
    return ((logits.softmax(1)[:, :, None] * ratios).sum(1) + 1e-6).log().mean(1)


def _log_moves(logits: Tensor, jumps: Tensor, batch: Tokens) -> Tensor:
    """The log chance of each token's true advance, by a move alone or after a jump."""
    moves = logits.softmax(1)
    skipped = batch.advances[:, None] - torch.arange(ADVANCES)
    stay, short, long = jumps.softmax(1)[batch.boundaries - 1, :, batch.regimes].T[:, :, None]
    jumping = stay * (skipped == 0) + (skipped > 0) * (
        short * (skipped <= SHORT_JUMP_STATES) / SHORT_JUMP_STATES
        + long * (1 - JUMP_DECAY) * JUMP_DECAY ** (skipped - 1.0)
    )
    plain = moves.gather(1, batch.advances.clamp(max=ADVANCES - 1)[:, None])[:, 0]
    return (torch.where(batch.boundaries > 0, (moves * jumping).sum(1), plain) + 1e-9).log()


class Student(torch.nn.Module):
    def __init__(self, sizes: list[int], with_model: bool) -> None:
        super().__init__()
        outputs = (RACE_GAIN + 1 if with_model else ALONE.stop) * REGIMES
        self.layers = torch.nn.ModuleList(map(torch.nn.Linear, sizes, [*sizes[1:], outputs]))
        # What all regimes have in common is learnt from all examples.
        self.shared = torch.nn.Linear(sizes[-1], outputs // REGIMES, bias=False)
        self.jumps = torch.nn.Parameter(torch.tensor([4.0, 0, 0])[:, None].repeat(2, 1, REGIMES))
        self.with_model, self.table = with_model, torch.tensor(components.of_races().ratios)

    def forward(self, batch: Tokens) -> Tensor:
        """[tokens] the nats to expect, and beside them a term that only teaches."""
        hidden = batch.features
        for layer in self.layers[:-1]:
            hidden = layer(hidden).tanh()
        logits = (
            self.layers[-1](hidden).view(len(hidden), -1, REGIMES) + self.shared(hidden)[..., None]
        )
        own = logits[torch.arange(len(hidden)), :, batch.regimes]
        noise, matched = _noise(batch), batch.advances > 0
        alone = torch.arange(ALONE.stop - ALONE.start).expand(len(hidden), -1)
        gain = _gain(own[:, ALONE], alone, _levels(noise[:, :, 0]), self.table) * matched
        moving = _log_moves(own[:, ADVANCE], self.jumps, batch)
        if not self.with_model:
            return torch.stack([gain + moving, 0 * gain])
        odds = noise[:, :, 0] * (batch.weights[:, None] / noise[:, :, 1:]).amax(2)
        raced = _gain(own[:, RACED], batch.chosen, _levels(odds), self.table) * matched
        race = logits[:, RACE_GAIN, 0].sigmoid()
        # Keys with `bits` never race, and the choice must be able to change its mind.
        return torch.stack([race * raced + (1 - race) * gain + moving, 0.3 * (gain + raced)])

    def stored(self) -> dict[str, Any]:
        layers = [[layer.weight.T, layer.bias] for layer in self.layers]
        layers[-1][0] = layers[-1][0] + self.shared.weight.T.repeat_interleave(REGIMES, dim=1)

        def plain(values: Tensor, decimals: int = 3) -> Any:
            return values.detach().double().round(decimals=decimals).tolist()

        jumps = plain(self.jumps.softmax(1)[:, 1:], 4)
        return {"layers": [list(map(plain, layer)) for layer in layers], "jumps": jumps}


def tokens_of(examples: list[Example]) -> Tokens:
    columns = zip(*map(_columns, examples), strict=True)
    return Tokens(*(torch.tensor(np.concatenate(column)) for column in columns))


def train(data: Tokens, hidden: list[int], steps: int, decay: float) -> Student:
    torch.manual_seed(0)
    student = Student([data.features.shape[1], *hidden], with_model=data.weights.shape[1] > 0)
    own = student.layers[-1].weight
    shared = [each for each in student.parameters() if each.ndim == 2 and each is not own]
    groups = [
        {"params": shared, "weight_decay": decay},
        {"params": [own], "weight_decay": 4 * decay},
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
    return student


@torch.no_grad()
def nats_by_regime(student: Student, data: Tokens) -> dict[int, float]:
    parts = {
        regime: data[(data.regimes == regime).nonzero()[:30_000, 0]] for regime in range(REGIMES)
    }
    return {
        regime: round(float(student(part)[0].mean()), 3)
        for regime, part in parts.items()
        if len(part.regimes)
    }
