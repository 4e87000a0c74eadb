"""The appendix's watermark from sparse parity with noise.

Tokens are spelled as bits, and each bit is drawn by a race between two uniforms. Which uniform is
the larger is the bit's hint. In each block, the last hint is a noisy secret parity of the others.

The detector cannot see hints, so it tests that parity on the bits themselves. We add a secret pad
bit to each block's parity, which the paper does not. It makes every hint uniform over keys, so one
output has exactly the model's distribution; and it makes each check a fair coin for any unrelated
text, however biased its bits.
"""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from wepa_kernels.layout import F64, I64
from wepa_vllm.arguments import indices, whole_number


@dataclass(frozen=True)
class ParityKey:
    width: int  # the paper's λ; a block has width + 1 bits
    noise: float
    support: tuple[int, ...] = field(repr=False)
    pad_seed: bytes = field(repr=False)

    @classmethod
    def generate(
        cls, width: int, noise: float = 1 / 3, rng: np.random.Generator | None = None
    ) -> "ParityKey":
        """The parity covers log2(width) secret positions. Give `rng` only for experiments."""
        width = whole_number("width", width, 2, 2**20)
        if not 0 <= noise < 0.5:
            raise ValueError("noise must be at least 0 and below 1/2")
        rng = rng or np.random.default_rng()
        support = rng.choice(width, width.bit_length() - 1, replace=False)
        return cls(width, noise, tuple(support.tolist()), rng.bytes(32))

    def pad(self, block: int) -> int:
        return hashlib.blake2b(block.to_bytes(8), key=self.pad_seed).digest()[0] & 1


def bits_per_token(vocabulary: int) -> int:
    return (whole_number("vocabulary", vocabulary, 2, 2**31) - 1).bit_length()


def to_bits(tokens: Sequence[int], vocabulary: int) -> I64:
    """Lowest bit first: frequent tokens have low ids, so their high bits would all be zero."""
    ids = indices("tokens", tokens, vocabulary)
    return (ids[:, None] >> np.arange(bits_per_token(vocabulary)) & 1).ravel()


def next_bit_chances(probs: F64, prefix: int, depth: int) -> F64:
    """The chances of 0 and 1 for a token whose lowest `depth` bits are `prefix`."""
    masses = np.array([probs[prefix + (bit << depth) :: 2 << depth].sum() for bit in (0, 1)])
    return masses / masses.sum()


class Generator:
    """Draws the tokens of one output, each from any distribution over the vocabulary."""

    def __init__(self, key: ParityKey, rng: np.random.Generator | None = None) -> None:
        self._key = key
        self._rng = rng or np.random.default_rng()
        self._hints: list[int] = []
        self._block = 0

    def next_token(self, probabilities: ArrayLike) -> int:
        probs = np.asarray(probabilities, np.float64)
        if probs.ndim != 1 or not (np.all(probs >= 0) and 0 < probs.sum() < np.inf):
            raise ValueError(
                "probabilities must be a flat array, not negative, with a positive sum"
            )
        token = 0
        for depth in range(bits_per_token(len(probs))):
            low, high = np.sort(self._rng.uniform(np.finfo(float).tiny, 1, 2))
            uniforms = [low, high] if self._next_hint() else [high, low]
            token |= (
                int(np.argmin(next_bit_chances(probs, token, depth) / np.log(uniforms))) << depth
            )
        return token

    def _next_hint(self) -> int:
        key = self._key
        if len(self._hints) < key.width:
            self._hints.append(int(self._rng.integers(2)))
            return self._hints[-1]
        parity = sum(self._hints[index] for index in key.support) + key.pad(self._block)
        self._hints = []
        self._block = self._block + 1
        return (parity + int(self._rng.random() < key.noise)) & 1


@dataclass(frozen=True)
class ParityDetection:
    blocks: int
    matches: int
    p_value: float  # exact, for any text that does not depend on the key


def detect(key: ParityKey, tokens: Sequence[int], vocabulary: int) -> ParityDetection:
    """`tokens` must begin where the output began; an insertion or deletion ends the evidence."""
    bits = to_bits(tokens, vocabulary)
    count = len(bits) // (key.width + 1)
    blocks = bits[: count * (key.width + 1)].reshape(count, key.width + 1)
    parities = blocks[:, [*key.support, key.width]].sum(axis=1)
    matches = sum(int(parity) & 1 == key.pad(block) for block, parity in enumerate(parities))
    log_terms = [
        math.lgamma(count + 1) - math.lgamma(k + 1) - math.lgamma(count - k + 1)
        for k in range(matches, count + 1)
    ]
    tail = math.exp(np.logaddexp.reduce(log_terms) - count * math.log(2))
    return ParityDetection(count, matches, min(1.0, tail))
