"""Keyed noise on the device."""

import torch
import triton
import triton.language as tl

from wepa_kernels.layout import I64, U8, U32
from wepa_kernels.reference.noise import keyed_mask
from wepa_kernels.triton.runtime import device, upload

LAUNCH = {"BLOCK": 512, "num_warps": 4}


@triton.jit
def philox(
    c0: tl.tensor, c1: tl.tensor, c2: tl.tensor, c3: tl.tensor, k0: tl.tensor, k1: tl.tensor
) -> tuple[tl.tensor, ...]:
    """Philox4x32-10 of 32-bit words of either sign; the others are broadcast to `c0`."""
    c0 = c0.to(tl.uint32)
    zero = c0 * 0
    c1, c2 = zero + tl.cast(c1, tl.uint32), zero + tl.cast(c2, tl.uint32)
    c3 = zero + tl.cast(c3, tl.uint32)
    return tl.philox_impl(c0, c1, c2, c3, k0.to(tl.uint32), k1.to(tl.uint32), 10)


@triton.jit
def token_word(subkey: tl.tensor, states: tl.tensor, token: tl.tensor) -> tl.tensor:
    """A token's word in some states. `subkey` points to first words; others are `states` apart."""
    k0, k1 = tl.load(subkey), tl.load(subkey + states)
    c2, c3 = tl.load(subkey + 2 * states), tl.load(subkey + 3 * states)
    a, b, c, d = philox(k0 * 0 + (token >> 2).to(tl.int32), 0, c2, c3, k0, k1)
    odd = (token & 1) == 1
    return tl.where((token & 2) == 2, tl.where(odd, d, c), tl.where(odd, b, a))


@triton.jit(do_not_specialize=["count", "states", "mask"])
def levels_kernel(
    subkeys: tl.tensor,  # int32 [keys, 4, states]
    tokens: tl.tensor,  # int64 [count]
    out: tl.tensor,  # uint8 [keys, count, states]
    count: tl.int32,
    states: tl.int32,
    mask: tl.int32,
    BLOCK: tl.constexpr,
) -> None:
    """Grid: (keys * count, blocks of states)."""
    row = tl.program_id(0).to(tl.int64)
    state = tl.program_id(1) * BLOCK + tl.arange(0, BLOCK)
    subkey = subkeys + row // count * 4 * states + tl.minimum(state, states - 1)
    word = token_word(subkey, states, tl.load(tokens + row % count))
    rest = ((word ^ 0xFFFFFFFF) & tl.cast(mask, tl.uint32)) >> 8
    level = ((rest + 1).to(tl.float32).to(tl.int32, bitcast=True) >> 20) - 127 * 8
    tl.store(out + row * states + state, level.to(tl.uint8), mask=state < states)


def levels(subkeys: U32, tokens: I64, bits: int, threads: int = 1) -> U8:
    keys, _, states = subkeys.shape
    out = torch.empty((keys, len(tokens), states), dtype=torch.uint8, device=device())
    mask = int(keyed_mask(bits).astype("int32"))
    grid = keys * len(tokens), triton.cdiv(states, LAUNCH["BLOCK"])
    levels_kernel[grid](upload(subkeys), upload(tokens), out, len(tokens), states, mask, **LAUNCH)
    return out.cpu().numpy()
