"""Replaying the sampler's race between a token and its rivals.

With e = -log u, the sampler chose the token with the least e / p. Let M be the least e / w among
rivals whose weights w sum to 1. Under an unrelated key M is Exp(1) whatever the weights, so the
odds e / M are those of a uniform number. Under the real key they lie below the token's odds against
its rivals. A token without rivals has M = 1.
"""

import numpy as np

from wepa_kernels.layout import F32, F64, I64, LEVELS, LOWEST_RACE_OCTAVE, U8, U32
from wepa_kernels.reference.noise import words


def level_edges() -> F64:
    """[LEVELS + 1]: level n holds the odds from edges[n] up to edges[n + 1]."""
    octave, eighth = np.divmod(np.arange(1, LEVELS), 8)
    return np.concatenate([[0], 2.0 ** (octave + LOWEST_RACE_OCTAVE) * (1 + eighth / 8), [np.inf]])


def exponentials(subkeys: U32, tokens: I64, threads: int = 1) -> F32:
    """-log u: [keys, 4, states], [tokens] -> [keys, tokens, states]."""
    return np.stack(
        [-np.log((words(key, tokens) + 0.5) / 2**32) for key in subkeys], dtype=np.float32
    )


def levels(exponentials: F32, racers: I64, weights: F32, threads: int = 1) -> U8:
    """The level of each race's odds, [keys, races, states].

    `racers` is [races, 1 + rivals] rows of the exponentials, the token's own first. `weights` is
    [races, rivals]; a rival with weight 0 takes no part.
    """
    of_token = exponentials[:, racers[:, 0]]
    rivals = exponentials[:, racers[:, 1:]]
    speed = (weights[:, :, None] / rivals).max(axis=2)  # 1 / M
    odds = of_token * np.where(speed > 0, speed, 1)
    return (np.searchsorted(level_edges(), odds, side="right") - 1).astype(np.uint8)
