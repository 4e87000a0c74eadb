"""The ring's fit: the most evidence along each example's true alignment."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fitting import training
from fitting.examples import FOREIGN, Example
from wepa_kernels.layout import JUMP_DECAY, REGIMES, SHORT_JUMP_STATES
from wepa_vllm.detection.evidence.ring.prior import ADVANCES
from wepa_vllm.detection.expectation.features import features, names
from wepa_vllm.detection.expectation.network import EDITS
from wepa_vllm.detection.expectation.rivals import rivals
from wepa_vllm.detection.text.traits import boundaries

feature_names = names


@dataclass(frozen=True)
class Tokens(training.Tokens):
    advances: Tensor
    boundaries: Tensor


def _columns(example: Example) -> training.Columns:
    candidate = example.candidate
    opponents = rivals(candidate.tokens, candidate.view) if candidate.view else None
    columns = training.race_columns(example, opponents) | {
        "features": features(candidate, opponents),
        "regimes": np.full(len(candidate.tokens), int(example.regime)),
        "advances": example.advances,
        "boundaries": boundaries(candidate.traits).astype(np.int64),
    }
    return {name: column[example.origins != FOREIGN] for name, column in columns.items()}


def tokens(examples: Iterable[Example]) -> Tokens:
    """A ring has no regime for cold text, and finds little of it, so it takes only some.

    Moved text has no jumps, and would teach it that those are rare.
    """
    in_place = (each for each in examples if not each.is_moved)
    some = (each for n, each in enumerate(in_place) if not each.is_cold or n % 5 == 0)
    return Tokens.of(map(_columns, some))


class Student(training.Student):
    def __init__(self, data: Tokens, hidden: list[int]) -> None:
        super().__init__(data, hidden)
        # At the start of a sentence and of a line: the logits of no jump, a short and a long one
        self.jumps = torch.nn.Parameter(torch.tensor([4.0, 0, 0])[:, None].repeat(2, 1, REGIMES))

    def _log_moves(self, logits: Tensor, batch: Tokens) -> Tensor:
        """The log chance of each token's true advance, by a move alone or after a jump."""
        moves = logits[:, EDITS].softmax(1)
        skipped = batch.advances[:, None] - torch.arange(ADVANCES)
        jumps = self.jumps.softmax(1)[batch.boundaries - 1, :, batch.regimes]
        stay, short, long = jumps.T[:, :, None]
        jumping = stay * (skipped == 0) + (skipped > 0) * (
            short * (skipped <= SHORT_JUMP_STATES) / SHORT_JUMP_STATES
            + long * (1 - JUMP_DECAY) * JUMP_DECAY ** (skipped - 1.0)
        )
        plain = moves.gather(1, batch.advances.clamp(max=ADVANCES - 1)[:, None])[:, 0]
        return (torch.where(batch.boundaries > 0, (moves * jumping).sum(1), plain) + 1e-9).log()

    def forward(self, batch: Tokens) -> Tensor:
        logits, racing = self.logits(batch)
        noise = training.noise_given(batch.racers)
        matched = batch.advances > 0
        alone = (self.ratios_alone(logits, noise) + 1e-6).log().mean(1) * matched
        moving = self._log_moves(logits, batch)
        if not self.with_model:
            return torch.stack([alone + moving, 0 * alone])
        raced = (self.ratios_raced(logits, noise, batch) + 1e-6).log().mean(1) * matched
        race = racing.sigmoid()
        # Keys with `bits` never race, and the choice must be able to change its mind.
        return torch.stack([race * raced + (1 - race) * alone + moving, 0.3 * (alone + raced)])

    def stored(self) -> dict[str, Any]:
        return super().stored() | {"jumps": training.rounded(self.jumps.softmax(1)[:, 1:], 4)}
