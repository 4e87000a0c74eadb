"""SipHash-2-4 with 128 bits of output, for messages of six words."""

from typing import Any

import numpy as np

from wepa_kernels.cpu.runtime import inlined
from wepa_kernels.layout import SIPHASH_START

u64 = np.uint64
_V0, _V1, _V2, _V3 = map(u64, SIPHASH_START)
_LENGTH_BLOCK = u64(24 << 56)


@inlined
def _rotated(value: Any, bits: int) -> Any:
    return value << u64(bits) | value >> u64(64 - bits)


@inlined
def _rounds(v0: Any, v1: Any, v2: Any, v3: Any, count: int) -> Any:
    for _ in range(count):
        v0 += v1
        v1 = _rotated(v1, 13) ^ v0
        v0 = _rotated(v0, 32)
        v2 += v3
        v3 = _rotated(v3, 16) ^ v2
        v0 += v3
        v3 = _rotated(v3, 21) ^ v0
        v2 += v1
        v1 = _rotated(v1, 17) ^ v2
        v2 = _rotated(v2, 32)
    return v0, v1, v2, v3


@inlined
def joined(low: Any, high: Any) -> Any:
    """Two 32-bit words of either sign as one of 64 bits."""
    return u64(np.uint32(low)) | u64(np.uint32(high)) << u64(32)


@inlined
def siphash(k0: Any, k1: Any, first: Any, second: Any, third: Any) -> Any:
    """The key's two halves and the message's three blocks -> four 32-bit words."""
    v0 = _V0 ^ k0
    v1 = _V1 ^ k1 ^ u64(0xEE)
    v2 = _V2 ^ k0
    v3 = _V3 ^ k1
    for block in (first, second, third, _LENGTH_BLOCK):
        v0, v1, v2, v3 = _rounds(v0, v1, v2, v3 ^ block, 2)
        v0 ^= block
    v0, v1, v2, v3 = _rounds(v0, v1, v2 ^ u64(0xEE), v3, 4)
    low = v0 ^ v1 ^ v2 ^ v3
    v0, v1, v2, v3 = _rounds(v0, v1 ^ u64(0xDD), v2, v3, 4)
    high = v0 ^ v1 ^ v2 ^ v3
    return np.uint32(low), np.uint32(low >> u64(32)), np.uint32(high), np.uint32(high >> u64(32))
