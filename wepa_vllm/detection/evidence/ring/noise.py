"""The two ways to read a ring's noise: a token's own, and its race against its rivals.

Both give levels [keys, rows, states] for the forward pass, under real keys or planted ones.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from wepa_kernels.layout import F32, I64, U8, U32, Proposals
from wepa_kernels.reference.race import level_edges
from wepa_vllm.detection.common.backend import Backend
from wepa_vllm.detection.expectation.mixtures import Expectation
from wepa_vllm.detection.expectation.rivals import Rivals


def _random_keys(count: int, states: int, rng: np.random.Generator) -> U32:
    return rng.integers(2**32, size=(count, 4, states), dtype=np.uint32)


class OwnNoise:
    """Equal tokens share a row."""

    def __init__(self, backend: Backend, tokens: I64, bits: int) -> None:
        self._backend = backend
        self._bits = bits
        self._distinct, self.rows = np.unique(tokens, return_inverse=True)
        self.bytes_per_state = len(self._distinct)

    def levels(self, subkeys: U32) -> U8:
        return self._backend.levels(subkeys, self._distinct, self._bits)

    def planted_levels(self, planted: Proposals, states: int, rng: np.random.Generator) -> U8:
        # Under a random key any ids will do, and consecutive ones share their Philox blocks.
        ids = np.arange(len(self._distinct))
        levels = self._backend.levels(_random_keys(len(planted), states, rng), ids, self._bits)
        draw, token = np.nonzero(planted.states >= 0)
        levels[draw, self.rows[token], planted.states[draw, token]] = planted.levels[draw, token]
        return levels


class Races:
    """Each position has a row of its own, since its rivals are its own."""

    def __init__(self, backend: Backend, tokens: I64, rivals: Sequence[Rivals]) -> None:
        self._exponentials = partial(backend.kernels.race.exponentials, threads=backend.threads)
        self._levels = partial(backend.kernels.race.levels, threads=backend.threads)
        self._weights = np.concatenate([each.weights for each in rivals])
        others = np.concatenate([each.tokens for each in rivals])
        racers = np.column_stack([tokens, np.where(self._weights > 0, others, tokens[:, None])])
        self._distinct, places = np.unique(racers, return_inverse=True)
        self._racers = places.reshape(racers.shape)
        self.rows = np.arange(len(tokens))
        self.bytes_per_state = 4 * len(self._distinct) + len(tokens)

    def levels(self, subkeys: U32) -> U8:
        exponentials = self._exponentials(subkeys, self._distinct)
        return self._levels(exponentials, self._racers, self._weights)

    def planted_levels(self, planted: Proposals, states: int, rng: np.random.Generator) -> U8:
        """Levels under planted keys. Races in one state share tokens, so the noise is planted."""
        ids = np.arange(len(self._distinct))
        exponentials = self._exponentials(_random_keys(len(planted), states, rng), ids)
        draw, token = np.nonzero(planted.states >= 0)
        weights = self._weights[token]
        noise = _noise_given(planted.levels[draw, token], weights, rng)
        race, racer = np.nonzero(np.column_stack([np.ones(len(token)), weights]))
        rows = self._racers[token[race], racer]
        state = planted.states[draw, token][race]
        exponentials[draw[race], rows, state] = noise[race, racer]
        return self._levels(exponentials, self._racers, self._weights)


def _noise_given(levels: I64, weights: F32, rng: np.random.Generator) -> F32:
    """[races, 1 + rivals]: unrelated noise, on the condition that its odds are on these levels.

    The token's e and the rivals' least M sum to a Gamma(2) number, independent of their ratio. A
    rival holds that least with the chance of its weight, and the others exceed it by Exp(1).
    """
    low, high = level_edges()[levels], level_edges()[levels + 1]
    within = rng.random(len(levels))
    alone = low - np.log1p(within * np.expm1(low - high))
    rivals_share = (1 - within) / (1 + low) + within / (1 + high)
    both = rng.standard_gamma(2, len(levels))
    of_token = np.where(weights.any(axis=1), both * (1 - rivals_share), alone)
    excess = rng.standard_exponential(weights.shape)
    winners = (weights / rng.standard_exponential(weights.shape)).argmax(axis=1)
    excess[np.arange(len(levels)), winners] = 0
    rivals = weights * (both * rivals_share)[:, None] + excess
    return np.maximum(np.column_stack([of_token, rivals]), 1e-30).astype(np.float32)


def noise_for(
    backend: Backend, tokens: I64, texts: Sequence[Expectation], bits: int
) -> OwnNoise | Races:
    """The reader of noise for the texts' `tokens`, end to end. All have rivals, or none has."""
    rivals = [text.rivals for text in texts if text.rivals]
    return Races(backend, tokens, rivals) if rivals else OwnNoise(backend, tokens, bits)
