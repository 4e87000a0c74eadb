"""For each token, the mixture of noise distributions that it would have if it were marked."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from wepa_kernels import cpu
from wepa_kernels.layout import COMPONENTS, F32, F64, I64, U8
from wepa_vllm.detection.expectation import components
from wepa_vllm.detection.expectation.network import ALONE, RACE_GAIN, RACED
from wepa_vllm.detection.expectation.rivals import Rivals

# Chances that should sum to 1 are scaled by this, so that they stay under 1 in float32: a sum of a
# dozen is off by less than 1e-6.
UNDER_ONE = np.float32(1 - 1e-5)

# These three were set by judgement, and checked on the tuning prompts. They affect power alone.
_EDGE_SHARE = 0.8  # of marked passages that start at the first token, or end at the last
_BOUNDARY_ODDS = 12  # the others start and end this much more readily with a sentence or line
_FLOOR = 0.005  # of each mixture is spread evenly, for models and tokenizers unlike the fitted one


@dataclass(frozen=True)
class Expectation:
    """How each token of a text was likely drawn. Each kind of key adds fields of its own."""

    chosen: I64  # [tokens, COMPONENTS] rows of `components`
    mixtures: F32  # [tokens, COMPONENTS, REGIMES] the weights of those
    boundaries: U8  # [tokens] the Boundary before each token
    rivals: Rivals | None  # None where the test looks at each token's own noise alone

    def __len__(self) -> int:
        return len(self.mixtures)

    def __getitem__(self, part: slice) -> Self:
        parts = {name: value[part] for name, value in vars(self).items() if value is not None}
        return replace(self, **parts)

    @property
    def starts(self) -> F64:
        """[tokens] the chance that the marked passage starts at each."""
        return _edge_chances(self.boundaries, 0)

    @property
    def ends(self) -> F64:
        """[tokens] the chance that it ends with each."""
        return _edge_chances(np.append(self.boundaries[1:], 0), -1)

    def components(self, bits: int) -> components.Components:
        """The table whose rows `chosen` names, for a key that fixes `bits` of its noise."""
        return components.of_races() if self.rivals else components.of_own_noise(bits)


def _edge_chances(at_boundary: U8, edge: int) -> F64:
    odds = np.where(at_boundary, _BOUNDARY_ODDS, 1.0)
    chances = odds * ((1 - _EDGE_SHARE) / odds.sum())
    chances[edge] += _EDGE_SHARE
    return chances


def softmax(logits: F32, floor: float) -> F32:
    """Chances along axis 1 of [tokens, choices, REGIMES], of which `floor` is spread evenly."""
    total = float(UNDER_ONE)
    offset = floor / logits.shape[1] * total
    return cpu.softmax.softmax(logits, scale=(1 - floor) * total, offset=offset)


def expectation(logits: F32, boundaries: U8, rivals: Rivals | None) -> Expectation:
    """Read a network's outputs. Given rivals, a token races where the network expects a gain."""
    chosen = np.arange(COMPONENTS)[None].repeat(len(logits), axis=0)
    mixtures = logits[:, ALONE]
    if rivals:
        races = (logits[:, RACE_GAIN, 0] > 0) & rivals.weights.any(axis=1)
        rivals = replace(rivals, weights=rivals.weights * races[:, None])
        chosen[races] = components.for_race(rivals.odds[races])
        mixtures = np.where(races[:, None, None], logits[:, RACED], mixtures)
    return Expectation(chosen, softmax(mixtures, _FLOOR), boundaries, rivals)
