"""Which alignments of a text to a ring are likely, before any key is looked at.

An alignment pairs tokens with states. It runs forward on a line: an arc of the ring that is at most
one lap long. Under an unrelated key, the summed likelihood ratio has mean at most 1 because

1. every distribution here sums to at most 1, and every ratio table has mean at most 1;
2. they depend on the text and the key's shape, never on its secret;
3. an alignment meets no state twice, so the noise values that it multiplies are independent.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cache

import numpy as np

from wepa_kernels import layout
from wepa_kernels.layout import F32, F64, I64, REGIMES, U8, Alignments
from wepa_vllm.automata.shapes import RingShape
from wepa_vllm.detection.expectation import network
from wepa_vllm.detection.expectation.features import features, names
from wepa_vllm.detection.expectation.mixtures import UNDER_ONE, Expectation, expectation, softmax
from wepa_vllm.detection.expectation.rivals import rivals
from wepa_vllm.detection.text.candidates import Candidate
from wepa_vllm.detection.text.traits import Boundary, boundaries, is_one_line

ADVANCES = 4  # a token was put in, or follows the last one with 0, 1 or 2 tokens cut out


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


# These chances, one for each regime, are judgements of what is common. They affect power alone.
_SHARES = np.array([0.4, 0.16, 0.1, 0.07, 0.08, 0.07, 0.06, 0.06], np.float32)
_SHARES_ON_ONE_LINE = np.array([0.22, 0.1, 0.07, 0.38, 0.04, 0.07, 0.06, 0.06], np.float32)
# Anything may be cut anywhere, so every eighth token allows a long jump, with these chances.
_JUMP_EVERY = 8
_JUMPS_ANYWHERE = np.array([0.002, 0.005, 0.005, 0.004, 0.01, 0.02, 0.02, 0.02])
# That a sentence or a line was put in, and that the text then goes on with the next one
_PAUSES = np.array([0.002, 0.005, 0.005, 0.005, 0.15, 0.01, 0.01, 0.01])
_RESUME = 0.8
_ADVANCE_FLOOR = 1e-3  # so that the network rules out no edit

# The fast kernels work in float32, where one operation errs by up to 2^-24 of its result. No term
# is negative, so errors add and never amplify. The margin allows for 67 such errors at each token,
# which takes about 30 operations, and for 1,600 in the last sum over the states. A test holds it
# against the float64 reference.
_ROUNDING_PER_TOKEN = 4e-6
_ROUNDING_OF_SUM = 1e-4


@dataclass(frozen=True)
class RingPrior(Expectation):
    """An expectation, and how far each token moved the state."""

    advances: F32  # [tokens, ADVANCES, REGIMES]
    jumps: F32  # as in Alignments
    shares: F32  # [tokens, REGIMES] of the alignments that start at a token


@cache
def _jumps_by_place(with_model: bool) -> F32:
    """[places, 4, REGIMES]: the chances of jumps at each Boundary, then at every eighth token."""
    jumps = np.zeros((len(Boundary) + 1, 4, REGIMES), np.float32)
    at_boundary = jumps[Boundary.SENTENCE : Boundary.LINE + 1]
    fitted = network.stored(__package__, with_model)["jumps"]
    at_boundary[:, [layout.SHORT_JUMP, layout.LONG_JUMP]] = fitted
    at_boundary[:, layout.PAUSE] = _PAUSES
    at_boundary[:, layout.RESUME] = _RESUME
    jumps[1:, layout.LONG_JUMP] += _JUMPS_ANYWHERE
    return jumps


def _places(boundaries: U8) -> I64:
    """[tokens] each token's row of `_jumps_by_place`."""
    positions = np.arange(len(boundaries))
    since_boundary = positions - np.maximum.accumulate(np.where(boundaries, positions, 0))
    is_eighth = (since_boundary > 0) & (since_boundary % _JUMP_EVERY == 0)
    return np.where(is_eighth, len(Boundary), boundaries)


def expect(shape: RingShape, text: Candidate) -> RingPrior:
    """The prior for a text. A race needs all bits of its noise, so a key with fewer has none."""
    tokens = text.tokens
    traits = text.traits
    view = text.view
    with_model = view is not None
    opponents = rivals(tokens, view) if view else None
    logits = network.network(__package__, with_model, names)(features(text, opponents))
    expected = expectation(logits, boundaries(traits), opponents if shape.bits is None else None)
    shares = _SHARES_ON_ONE_LINE if is_one_line(traits) else _SHARES
    return RingPrior(
        **vars(expected),
        advances=softmax(logits[:, network.EDITS], _ADVANCE_FLOOR),
        jumps=_jumps_by_place(with_model)[_places(expected.boundaries)],
        shares=np.tile(shares * UNDER_ONE, (len(tokens), 1)),
    )


@cache
def _steps(degree: int) -> F32:
    """[reach + 1, ADVANCES]: how many states each advance covers. The longest are left out."""
    steps = np.zeros((2 * degree + 2, ADVANCES), np.float32)
    one_token = [0] + [1 / degree] * degree
    chances: F64 = np.ones(1)
    for advance in range(ADVANCES):
        steps[: len(chances), advance] = chances[: len(steps)]
        chances = np.convolve(chances, one_token).astype(np.float64)
    return steps


def _lines(shape: RingShape, length: int) -> list[tuple[int, int, int]]:
    """Two lines, each with half of the starts, so that every start has half a lap ahead of it.

    A line is long enough for 1.5 times the states of the unedited text, and a long jump.
    """
    half = (shape.states + 1) // 2
    reach = length * (shape.degree + 1) * 3 // 4 + 96
    states = min(shape.states, half + reach)
    return [(0, states, half), (half, states, shape.states - half)]


def alignments(shape: RingShape, texts: Sequence[RingPrior], rows: I64) -> Alignments:
    """The texts' priors end to end, as the kernels take them. All have rivals, or none has."""
    starts = np.concatenate([text.starts for text in texts]) / shape.states
    shares = np.concatenate([text.shares for text in texts])
    advances = np.concatenate([text.advances for text in texts])
    return Alignments(
        offsets=np.cumsum([0, *map(len, texts)]),
        rows=rows,
        components=texts[0].components(shape.kernel_bits).ratios,
        chosen=np.concatenate([text.chosen for text in texts]),
        mixtures=np.concatenate([text.mixtures for text in texts]),
        moves=advances if shape.degree == 1 else _steps(shape.degree) @ advances,
        starts=starts.astype(np.float32)[:, None] * shares,
        jumps=np.concatenate([text.jumps for text in texts]),
        lines=np.array([_lines(shape, len(text)) for text in texts]),
    )


def rounding_margin(length: int) -> float:
    """The nats that float32 may have added to the evidence of a text of `length` tokens."""
    return _ROUNDING_OF_SUM + _ROUNDING_PER_TOKEN * length


def log_evidence(masses: F64, text: RingPrior) -> F64:
    """log E from the forward pass over one text, [..., lines, tokens] -> [...]."""
    ended = masses + np.log(text.ends)
    top = ended.max(axis=(-2, -1), keepdims=True)
    log_sum = np.log(np.exp(ended - top).sum(axis=(-2, -1))) + top[..., 0, 0]
    return log_sum - rounding_margin(len(text))
