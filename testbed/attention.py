"""One token's attention over a cache in bfloat16. Torch's own is several times slower."""

import math

import numpy as np
import torch

from wepa_kernels.cpu.runtime import kernel
from wepa_kernels.cpu.simd import float_of_bits, load, store
from wepa_kernels.layout import F32, I32

HEAD_SIZE = 64  # the only one that this serves
_PAIRS = HEAD_SIZE // 2  # a word holds an even and an odd number, each the upper half of a float
_UPPER = -(1 << 16)


@kernel
def _attend(query: F32, cache: I32, length: int) -> F32:
    """`query` and the result are [heads, even or odd, _PAIRS]."""
    output = np.empty_like(query)
    products = np.empty((length, _PAIRS), np.float32)
    ones = np.ones(_PAIRS, np.float32)
    for head in range(len(query)):
        shared = head * cache.shape[1] // len(query)
        keys, values = cache[0, shared], cache[1, shared]
        even, odd = load(query, 2 * head, _PAIRS), load(query, 2 * head + 1, _PAIRS)
        for token in range(length):
            words = load(keys, token, _PAIRS)
            both = even * float_of_bits(words << 16) + odd * float_of_bits(words & _UPPER)
            store(products, token, both)
        scores = products @ ones
        weights = np.exp(scores - scores.max())
        weights /= weights.sum()
        even, odd = even * 0, odd * 0
        for token in range(length):
            words = load(values, token, _PAIRS)
            even = even + float_of_bits(words << 16) * weights[token]
            odd = odd + float_of_bits(words & _UPPER) * weights[token]
        store(output, 2 * head, even)
        store(output, 2 * head + 1, odd)
    return output


def of_one_token(
    query: torch.Tensor, cache: torch.Tensor, length: int, scale: float | None
) -> torch.Tensor:
    """`query` and the result are [heads, size], and `cache` is [2, heads, capacity, size]."""
    scaled = query.numpy() * (scale or 1 / math.sqrt(HEAD_SIZE))
    split = np.ascontiguousarray(scaled.reshape(-1, _PAIRS, 2).transpose(0, 2, 1))
    output = _attend(split, cache.view(torch.int32).numpy(), length)
    return torch.from_numpy(output.transpose(0, 2, 1).reshape(-1, HEAD_SIZE))
