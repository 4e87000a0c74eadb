"""The distributions of noise that a token's mixture is made of, as ratios to unrelated noise.

Each table holds exact averages over the levels, so rounding the noise costs no validity.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from wepa_kernels.layout import COMPONENTS, F32, F64, I64, LEVELS, Flags
from wepa_kernels.reference import noise, race

# A token drawn with probability p has u ~ Beta(1/p, 1). One without rivals mixes these p.
PROBABILITIES = np.array([1, 0.8, 0.6, 0.4, 0.25, 0.14, 0.07, 0.03, 0.01, 3e-3, 1e-3, 2e-4])

# A token that won its race has odds below a threshold. The model's view is not quite the sampler's,
# so the step is softened to 1 / (1 + (odds / threshold)^sharpness).
_SHARPNESSES = 1.5, 3, 6, 20
_FIXED_THRESHOLDS = np.array([6, 2, 0.7, 0.2, 0.04, 0.005])  # at the second sharpness
_COOLER = 1.6  # one more threshold is the model's own to this power, for a colder sampler
_FLAT = len(PROBABILITIES) + len(_SHARPNESSES) * LEVELS  # the last row: the race says nothing
assert len(PROBABILITIES) == 2 + len(_FIXED_THRESHOLDS) + len(_SHARPNESSES) == COMPONENTS


@dataclass(frozen=True)
class Components:
    chances: F64  # [components, LEVELS] of each level under the real key
    unrelated: F64  # the same under any other key

    @cached_property
    def ratios(self) -> F32:
        """[components, LEVELS] likelihood ratios."""
        return (self.chances / np.maximum(self.unrelated, 1e-300)).astype(np.float32)

    @cached_property
    def cumulative(self) -> F64:
        """[components, LEVELS] the chance of a level up to each, under the real key."""
        return np.cumsum(self.chances, axis=1)


def level_chances(probabilities: F64, bits: int) -> F64:
    """[len(probabilities), LEVELS]: how the level of a token drawn with each p is distributed."""
    below = (1 - noise.level_edges(bits)) ** (1 / probabilities[:, None])
    return below[:, :-1] - below[:, 1:]


@cache
def of_own_noise(bits: int) -> Components:
    """A row for each of PROBABILITIES. The first, a certain token, has unrelated noise."""
    chances = level_chances(PROBABILITIES, bits)
    return Components(chances, chances[0])


@cache
def of_races() -> Components:
    """The rows for a token without rivals, then a step at each level for each sharpness."""
    edges = race.level_edges()
    alone = -np.diff(np.exp(-edges / PROBABILITIES[:, None]))
    uniform = -np.diff(1 / (1 + edges))
    middles = np.sqrt(np.maximum(edges[:-1], edges[1] / 2) * np.minimum(edges[1:], edges[-2] * 8))
    steps = np.concatenate(
        [uniform / (1 + (middles / middles[:, None]) ** sharpness) for sharpness in _SHARPNESSES]
    )
    raced = np.vstack([steps / steps.sum(axis=1, keepdims=True), uniform])
    unrelated = [np.tile(alone[0], (len(alone), 1)), np.tile(uniform, (len(raced), 1))]
    return Components(np.vstack([alone, raced]), np.vstack(unrelated))


def for_race(odds: F64) -> I64:
    """[tokens, COMPONENTS] rows of `of_races`, for tokens with these odds against their rivals."""
    edges = race.level_edges()[1:-1]
    firsts = len(PROBABILITIES) + LEVELS * np.arange(len(_SHARPNESSES))
    chosen = np.empty((len(odds), COMPONENTS), np.int64)
    chosen[:, 0] = _FLAT
    chosen[:, 1 : -len(firsts) - 1] = firsts[1] + np.searchsorted(edges, _FIXED_THRESHOLDS)
    chosen[:, -len(firsts) - 1] = firsts[1] + np.searchsorted(edges, odds**_COOLER)
    chosen[:, -len(firsts) :] = firsts + np.searchsorted(edges, odds)[:, None]
    return chosen


def unrelated_rows(races: Flags) -> I64:
    """The row of `of_races` that unrelated noise follows, for tokens with rivals and without."""
    return np.where(races, _FLAT, 0)
