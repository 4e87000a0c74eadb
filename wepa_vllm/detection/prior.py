"""What the likelihood test expects of marked text, before it looks at any key.

Under an unrelated key, the summed likelihood ratio has mean at most 1 because
1. every distribution here sums to at most 1, and every ratio table has mean at most 1;
2. they depend on the text and the key's shape, never on its secret;
3. an alignment only moves forward on a line no longer than the ring, so it meets no state twice,
   and the noise values that it multiplies are independent.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cache

import numpy as np

from wepa_kernels import layout
from wepa_kernels.layout import COMPONENTS, F32, F64, I64, REGIMES, U8, Alignments
from wepa_vllm.automaton import Automaton
from wepa_vllm.detection import components
from wepa_vllm.detection.features import features
from wepa_vllm.detection.model.rivals import Rivals, rivals
from wepa_vllm.detection.model.view import ModelView
from wepa_vllm.detection.network import ADVANCE, ADVANCES, ALONE, RACE_GAIN, RACED, network
from wepa_vllm.detection.traits import Boundary, Traits, boundaries, is_one_line


class Regime(IntEnum):
    """What may have happened to a text. The first five were sampled below temperature 1."""

    UNTOUCHED = 0
    LIGHT_EDITS = 1
    HEAVY_EDITS = 2
    REFORMATTED = 3  # Markdown rendered, lines joined, case changed
    SENTENCE_EDITS = 4
    HOT = 5
    HOT_EDITED = 6  # with random tokens
    UNFAMILIAR = 7  # hot and edited, with no sign of which tokens are new


_SHARES = np.array([0.4, 0.16, 0.1, 0.07, 0.08, 0.07, 0.06, 0.06], np.float32)
_SHARES_ON_ONE_LINE = np.array([0.22, 0.1, 0.07, 0.38, 0.04, 0.07, 0.06, 0.06], np.float32)
# Anything may be cut anywhere, so every eighth token allows a long jump, with these chances.
_JUMP_EVERY = 8
_JUMPS_ANYWHERE = np.array([0.002, 0.005, 0.005, 0.004, 0.01, 0.02, 0.02, 0.02])
# At the start of a sentence or a line
_PAUSES = np.array([0.002, 0.005, 0.005, 0.005, 0.15, 0.01, 0.01, 0.01])
_RESUME = 0.8

_EDGE_SHARE = 0.8  # of alignments that start at the first token, or end at the last
_BOUNDARY_ODDS = 12  # the others start and end this much more readily with a sentence or line
_FLOOR = 0.005  # of each mixture is spread evenly, for models and tokenizers unlike the fitted one
_ROUNDING = np.float32(1 - 1e-5)  # keeps float32 sums under 1


@dataclass(frozen=True)
class Expectation:
    """For each token of a text, how it was likely drawn and how far it moved the state."""

    chosen: I64  # [tokens, COMPONENTS]
    mixtures: F32  # [tokens, COMPONENTS, REGIMES]
    advances: F32  # [tokens, ADVANCES, REGIMES]
    jumps: F32  # as in Alignments
    boundaries: U8  # [tokens]
    shares: F32  # [tokens, REGIMES] of the alignments that start at a token
    rivals: Rivals | None  # None where the test looks at the token's own noise alone

    def __len__(self) -> int:
        return len(self.mixtures)

    def __getitem__(self, part: slice) -> "Expectation":
        return Expectation(*(None if each is None else each[part] for each in vars(self).values()))  # type: ignore[arg-type]

    @property
    def starts(self) -> F64:
        return _spread(self.boundaries, 0)

    @property
    def ends(self) -> F64:
        return _spread(np.append(self.boundaries[1:], 0), -1)


def _spread(at_boundary: U8, edge: int) -> F64:
    odds = np.where(at_boundary, _BOUNDARY_ODDS, 1.0)
    chances = odds * ((1 - _EDGE_SHARE) / odds.sum())
    chances[edge] += _EDGE_SHARE
    return chances


def _softmax(logits: F32, floor: float) -> F32:
    weights = np.exp(np.clip(logits, -30, 30))
    weights *= (1 - floor) * _ROUNDING / (np.ones((1, logits.shape[1]), np.float32) @ weights)
    weights += floor / logits.shape[1] * _ROUNDING
    return weights


@cache
def _jumps_by_kind(with_model: bool) -> F32:
    """[kinds, 4, REGIMES]: for each Boundary, then for every eighth token."""
    jumps = np.zeros((len(Boundary) + 1, 4, REGIMES), np.float32)
    at_boundary = jumps[Boundary.SENTENCE : Boundary.LINE + 1]
    at_boundary[:, [layout.SHORT_JUMP, layout.LONG_JUMP]] = network(with_model).jumps
    at_boundary[:, layout.PAUSE], at_boundary[:, layout.RESUME] = _PAUSES, _RESUME
    jumps[1:, layout.LONG_JUMP] += _JUMPS_ANYWHERE
    return jumps


def _jump_kinds(before: U8) -> I64:
    places = np.arange(len(before))
    since = places - np.maximum.accumulate(np.where(before, places, 0))
    return np.where((since > 0) & (since % _JUMP_EVERY == 0), len(Boundary), before)


def expect(
    tokens: I64, traits: Traits, view: ModelView | None, may_race: bool = True
) -> Expectation:
    """A race needs all the bits of its noise, so keys with fewer `bits` cannot have one."""
    seen = (view, rivals(tokens, view)) if view else None
    logits, before = network(bool(view))(features(tokens, traits, seen)), boundaries(traits)
    chosen = np.tile(np.arange(COMPONENTS), (len(tokens), 1))
    mixtures, racing = logits[:, ALONE], None
    if seen and may_race:
        racing = seen[1]
        raced = (logits[:, RACE_GAIN, 0] > 0) & racing.weights.any(axis=1)
        racing = replace(racing, weights=racing.weights * raced[:, None])
        chosen[raced] = components.for_race(racing.odds[raced])
        mixtures = np.where(raced[:, None, None], logits[:, RACED], mixtures)
    shares = _SHARES_ON_ONE_LINE if is_one_line(traits) else _SHARES
    return Expectation(
        chosen=chosen,
        mixtures=_softmax(mixtures, _FLOOR),
        advances=_softmax(logits[:, ADVANCE], 1e-3),
        jumps=_jumps_by_kind(bool(view))[_jump_kinds(before)],
        boundaries=before,
        shares=np.tile(shares * _ROUNDING, (len(tokens), 1)),
        rivals=racing,
    )


def components_for(automaton: Automaton, text: Expectation) -> components.Components:
    return components.of_races() if text.rivals else components.of_own_noise(automaton.kernel_bits)


@cache
def _steps(degree: int) -> F32:
    """[reach + 1, ADVANCES]: how many states each advance covers; the longest are left out."""
    steps = np.zeros((2 * degree + 2, ADVANCES), np.float32)
    chances: F64 = np.ones(1)
    for advance in range(ADVANCES):
        steps[: len(chances), advance] = chances[: len(steps)]
        chances = np.convolve(chances, [0] + [1 / degree] * degree).astype(np.float64)
    return steps


def _lines(automaton: Automaton, length: int) -> list[tuple[int, int, int]]:
    """Half of the starts lie on each line, so every start has half a lap ahead of it at least."""
    half = (automaton.states + 1) // 2
    reach = min(automaton.states, half + length * (automaton.degree + 1) * 3 // 4 + 96)
    return [(0, reach, half), (half, reach, automaton.states - half)]


def alignments(automaton: Automaton, texts: Sequence[Expectation], rows: I64) -> Alignments:
    """Either all the texts have rivals, or none."""
    starts = np.concatenate([text.starts for text in texts]) / automaton.states
    advances = np.concatenate([text.advances for text in texts])
    return Alignments(
        offsets=np.cumsum([0, *map(len, texts)]),
        rows=rows,
        components=components_for(automaton, texts[0]).ratios,
        chosen=np.concatenate([text.chosen for text in texts]),
        mixtures=np.concatenate([text.mixtures for text in texts]),
        moves=advances if automaton.degree == 1 else _steps(automaton.degree) @ advances,
        starts=starts.astype(np.float32)[:, None] * np.concatenate([text.shares for text in texts]),
        jumps=np.concatenate([text.jumps for text in texts]),
        lines=np.array([_lines(automaton, len(text)) for text in texts]),
    )


def log_evidence(masses: F64, text: Expectation) -> F64:
    """log E from the forward pass over one text, [..., lines, tokens] -> [...].

    Lowered by more than float32 can have gained on the way.
    """
    ended = masses + np.log(text.ends)
    top = ended.max(axis=(-2, -1), keepdims=True)
    return np.log(np.exp(ended - top).sum(axis=(-2, -1))) + top[..., 0, 0] - 1e-4 - 4e-6 * len(text)
