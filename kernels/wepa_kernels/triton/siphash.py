"""SipHash-2-4 with 128 bits of output on the device, for messages of six words."""

import triton
import triton.language as tl

from wepa_kernels import layout

V0, V1, V2, V3 = map(tl.constexpr, layout.SIPHASH_START)
LENGTH_BLOCK = tl.constexpr(24 << 56)


@triton.jit
def _rotated(value: tl.tensor, BITS: tl.constexpr) -> tl.tensor:
    return (value << BITS) | (value >> (64 - BITS))


@triton.jit
def _rounds(
    v0: tl.tensor, v1: tl.tensor, v2: tl.tensor, v3: tl.tensor, COUNT: tl.constexpr
) -> tuple[tl.tensor, ...]:
    for _ in tl.static_range(COUNT):
        v0 = tl.add(v0, v1, sanitize_overflow=False)
        v1 = _rotated(v1, 13) ^ v0
        v0 = _rotated(v0, 32)
        v2 = tl.add(v2, v3, sanitize_overflow=False)
        v3 = _rotated(v3, 16) ^ v2
        v0 = tl.add(v0, v3, sanitize_overflow=False)
        v3 = _rotated(v3, 21) ^ v0
        v2 = tl.add(v2, v1, sanitize_overflow=False)
        v1 = _rotated(v1, 17) ^ v2
        v2 = _rotated(v2, 32)
    return v0, v1, v2, v3


@triton.jit
def _absorb(
    v0: tl.tensor, v1: tl.tensor, v2: tl.tensor, v3: tl.tensor, block: tl.tensor
) -> tuple[tl.tensor, ...]:
    v0, v1, v2, v3 = _rounds(v0, v1, v2, v3 ^ block, 2)
    return v0 ^ block, v1, v2, v3


@triton.jit
def joined(low: tl.tensor, high: tl.tensor) -> tl.tensor:
    """Two 32-bit words of either sign as one of 64 bits."""
    return low.to(tl.uint32).to(tl.uint64) | (high.to(tl.uint32).to(tl.uint64) << 32)


@triton.jit
def siphash(
    k0: tl.tensor, k1: tl.tensor, first: tl.tensor, second: tl.tensor, third: tl.tensor
) -> tuple[tl.tensor, ...]:
    """The key's two halves and the message's three blocks -> the output's two halves."""
    v0, v1, v2, v3 = _absorb(k0 ^ V0, k1 ^ V1 ^ 0xEE, k0 ^ V2, k1 ^ V3, first)
    v0, v1, v2, v3 = _absorb(v0, v1, v2, v3, second)
    v0, v1, v2, v3 = _absorb(v0, v1, v2, v3, third)
    v0, v1, v2, v3 = _absorb(v0, v1, v2, v3, tl.full([], LENGTH_BLOCK, tl.uint64))
    v0, v1, v2, v3 = _rounds(v0, v1, v2 ^ 0xEE, v3, 4)
    low = v0 ^ v1 ^ v2 ^ v3
    v0, v1, v2, v3 = _rounds(v0, v1 ^ 0xDD, v2, v3, 4)
    return low, v0 ^ v1 ^ v2 ^ v3
