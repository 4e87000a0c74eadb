"""A request's walk round a key's ring, in the form that the sampling kernels take."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wepa_kernels.layout import SETTINGS
from wepa_vllm.key import Key


@dataclass(frozen=True)
class Cuts:
    temperature: float = 1.0
    min_p: float = 0.0
    top_k: int = 0
    top_p: float = 1.0


class Rings:
    """The rings of several keys, side by side."""

    def __init__(self, keys: Sequence[Key]) -> None:
        self.subkeys = np.concatenate([key._subkeys for key in keys], axis=1)
        firsts = np.cumsum([0] + [key.states for key in keys])
        self._first_state = dict(zip((key.id for key in keys), firsts, strict=False))

    def setting(self, key: Key, nonce: bytes, cuts: Cuts, origin: int = 0) -> np.void:
        """The nonce alone fixes the walk. It is hashed with the secret, so that a client who knows
        it, as with a seed, still cannot tell the state."""
        low, high = np.frombuffer(key._derive("nonce", nonce, 8), "<u4")
        ring = key.states, self._first_state[key.id], key.degree, key._kernel_bits
        # Clamped, as vLLM admits values that 32 bits cannot hold.
        top_k, temperature = min(max(cuts.top_k, 0), 2**31 - 1), min(cuts.temperature, 1e30)
        log_min_p = math.log(cuts.min_p) if cuts.min_p > 0 else -math.inf
        record = (*ring, low, high, origin, top_k, temperature, log_min_p, cuts.top_p)
        return np.array([record], SETTINGS)[0]
