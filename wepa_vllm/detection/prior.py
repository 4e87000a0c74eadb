"""What the likelihood test expects of marked text, before it looks at any key.

Under an unrelated key, the summed likelihood ratio has mean at most 1 because
1. every distribution here sums to at most 1, and every ratio table has mean at most 1;
2. they depend on the text and the key's shape, never on its secret;
3. an alignment only moves forward on a line no longer than the ring, so it meets no
   (state, token) pair twice, and the noise values that it multiplies are independent.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from importlib.resources import files

import numpy as np

from wepa_kernels.layout import COMPONENTS, F32, F64, I64, REGIMES, Alignments
from wepa_kernels.reference.noise import level_edges
from wepa_vllm.automaton import Automaton
from wepa_vllm.detection.features import features
from wepa_vllm.detection.model.view import ModelView

# A token drawn with probability p has u ~ Beta(1/p, 1). Each token gets a mixture over these p.
PROBABILITIES = np.array([1, 0.8, 0.6, 0.4, 0.25, 0.14, 0.07, 0.03, 0.01, 3e-3, 1e-3, 2e-4])
assert len(PROBABILITIES) == COMPONENTS  # the kernels index them unchecked
ADVANCES = 4  # a token was inserted, or follows the last with 0, 1 or 2 tokens cut out

# The regimes: cool and untouched, cool and edited, hot and lightly edited, heavily edited.
REGIME_SHARES = np.array([0.42, 0.26, 0.16, 0.16])
JUMPS = np.array([0.002, 0.01, 0.02, 0.02], np.float32)
_EDGE_SHARE = 0.8  # of alignments that start at the first token, or end at the last
_FLOOR = 0.005  # of each mixture is spread evenly, for models and tokenizers unlike the fitted one
_ROUNDING = np.float32(1 - 1e-5)  # keeps float32 sums under 1


@dataclass(frozen=True)
class Expectation:
    """For each token of a text, how it was likely drawn and how far it moved the state."""

    mixtures: F32  # [tokens, PROBABILITIES, REGIMES]
    advances: F32  # [tokens, ADVANCES, REGIMES]

    def __len__(self) -> int:
        return len(self.mixtures)

    def __getitem__(self, part: slice) -> "Expectation":
        return Expectation(self.mixtures[part], self.advances[part])


@cache
def _networks() -> dict[str, list[F32]]:
    stored = json.loads(files(__package__).joinpath("weights.json").read_text())
    return {name: [np.array(w, np.float32) for w in layers] for name, layers in stored.items()}


def _softmax(logits: F32, floor: float) -> F32:
    weights = np.exp(np.clip(logits, -30, 30))
    share = weights / weights.sum(axis=1, keepdims=True)
    return (share * (1 - floor) + floor / logits.shape[1]) * _ROUNDING


def expect(tokens: I64, view: ModelView | None) -> Expectation:
    first, first_bias, second, second_bias = _networks()["model" if view else "text"]
    # einsum, since BLAS would wake threads that then spin beside ours
    hidden = np.tanh(np.einsum("tf,fh->th", features(tokens, view), first) + first_bias)
    logits = (np.einsum("th,ho->to", hidden, second) + second_bias).reshape(
        len(tokens), -1, REGIMES
    )
    return Expectation(
        _softmax(logits[:, :-ADVANCES], _FLOOR), _softmax(logits[:, -ADVANCES:], 1e-3)
    )


def level_chances(probabilities: F64, bits: int) -> F64:
    """[len(probabilities), LEVELS]: how the level of a token drawn with each p is distributed."""
    below = (1 - level_edges(bits)) ** (1 / probabilities[:, None])
    return below[:, :-1] - below[:, 1:]


@cache
def level_ratios(bits: int) -> F32:
    """[LEVELS, PROBABILITIES]. Exact averages over each level, so rounding u costs no validity."""
    chances = level_chances(PROBABILITIES, bits)
    return np.ascontiguousarray((chances / np.maximum(chances[0], 1e-300)).T, np.float32)


@cache
def _steps(degree: int) -> F32:
    """[reach + 1, ADVANCES]: how many states each advance covers; the longest are left out."""
    steps = np.zeros((2 * degree + 2, ADVANCES), np.float32)
    chances: F64 = np.ones(1)
    for advance in range(ADVANCES):
        steps[: len(chances), advance] = chances[: len(steps)]
        chances = np.convolve(chances, [0] + [1 / degree] * degree).astype(np.float64)
    return steps


def start_chances(length: int) -> F64:
    chances = np.full(length, (1 - _EDGE_SHARE) / length)
    chances[0] += _EDGE_SHARE
    return chances


def end_chances(length: int) -> F64:
    return start_chances(length)[::-1]


def _lines(automaton: Automaton, length: int) -> list[tuple[int, int, int]]:
    """Half of the starts lie on each line, so every start has half a lap ahead of it at least."""
    half = (automaton.states + 1) // 2
    reach = min(automaton.states, half + length * (automaton.degree + 1) * 3 // 4 + 192)
    return [(0, reach, half), (half, reach, automaton.states - half)]


def alignments(automaton: Automaton, texts: Sequence[Expectation], rows: I64) -> Alignments:
    starts = np.concatenate([start_chances(len(text)) for text in texts])
    return Alignments(
        offsets=np.cumsum([0, *map(len, texts)]),
        rows=rows,
        mixtures=np.concatenate([text.mixtures for text in texts]),
        components=level_ratios(automaton.kernel_bits),
        moves=_steps(automaton.degree) @ np.concatenate([text.advances for text in texts]),
        starts=np.outer(starts, REGIME_SHARES / automaton.states).astype(np.float32),
        jumps=JUMPS,
        lines=np.array([_lines(automaton, len(text)) for text in texts]),
    )


def log_evidence(masses: F64) -> F64:
    """log E from the forward pass over one text, [..., lines, tokens] -> [...].

    Lowered by more than float32 can have gained on the way.
    """
    length = masses.shape[-1]
    ended = masses + np.log(end_chances(length))
    top = ended.max(axis=(-2, -1), keepdims=True)
    return np.log(np.exp(ended - top).sum(axis=(-2, -1))) + top[..., 0, 0] - 1e-4 - 2e-6 * length
