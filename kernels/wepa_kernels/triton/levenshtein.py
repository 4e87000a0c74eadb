"""The Levenshtein DP with one key in each lane; a program's two rows live in global memory."""

import numpy as np
import torch
import triton
import triton.language as tl

from wepa_kernels import layout
from wepa_kernels.layout import ALL_BITS, F64, I64, U32
from wepa_kernels.reference.noise import keyed_mask
from wepa_kernels.triton.noise import philox, token_word
from wepa_kernels.triton.runtime import SCRATCH_BYTES, device, upload

LAUNCH = {"BLOCK": 64, "num_warps": 1}
INSERTION_COST = tl.constexpr(layout.INSERTION_COST)
NULL_STREAM = tl.constexpr(layout.NULL_STREAM)


@triton.jit
def _least_behind(
    row: tl.tensor, state: tl.tensor, states: tl.tensor, degree: tl.tensor, BLOCK: tl.constexpr
) -> tl.tensor:
    least = tl.full([BLOCK], float("inf"), tl.float32)
    for back in range(1, degree + 1):
        behind = tl.where(state >= back, state - back, state - back + states)
        least = tl.minimum(least, tl.load(row + behind * BLOCK))
    return least


@triton.jit(do_not_specialize=["first_job", "first_key", "count", "states", "degree", "fresh"])
def levenshtein_kernel(
    tokens: tl.tensor,  # int64, ragged by `offsets`
    offsets: tl.tensor,
    secrets: tl.tensor,  # int32: seeds [texts, 2] if NULL, else subkeys [count, 4, states]
    scratch: tl.tensor,  # float32 [programs, 2, states, BLOCK], zeroed
    out: tl.tensor,  # float32 [texts, count]
    first_job: tl.int32,
    first_key: tl.int32,
    count: tl.int32,
    states: tl.int32,
    degree: tl.int32,
    fresh: tl.int32,  # mask of the bits that the key leaves open
    half_step: tl.float32,
    NULL: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Grid: (programs,), each one text and BLOCK keys."""
    job = first_job + tl.program_id(0)
    groups = tl.cdiv(count, BLOCK)
    text = job // groups
    key = job % groups * BLOCK + tl.arange(0, BLOCK)
    old = scratch + tl.program_id(0).to(tl.int64) * 2 * states * BLOCK + tl.arange(0, BLOCK)
    new = old + states * BLOCK
    least = tl.zeros([BLOCK], tl.float32)
    for index in range(tl.load(offsets + text), tl.load(offsets + text + 1)):
        token = tl.load(tokens + index)
        if NULL:
            low, high = tl.load(secrets + 2 * text), tl.load(secrets + 2 * text + 1)
            a, b, c, d = philox(key * 0 + token, first_key + key, NULL_STREAM, 0, low, high)
        for state in range(states):
            if NULL:
                rest = a + d
                c = c ^ a
                d = d ^ b
                shifted = b << 9
                a, b, c, d = a ^ d, b ^ c, c ^ shifted, d << 11 | d >> 21
            else:
                subkey = secrets + tl.minimum(key, count - 1).to(tl.int64) * 4 * states + state
                rest = token_word(subkey, states, token) ^ 0xFFFFFFFF
            rest |= tl.cast(fresh, tl.uint32)
            cost = tl.log((rest.to(tl.float32) + half_step) * 2.0**-32)
            matched = _least_behind(old, state, states, degree, BLOCK) + cost
            # Across the seam `new` still holds an earlier row, which is an upper bound.
            skipped = _least_behind(new, state, states, degree, BLOCK) + INSERTION_COST
            best = tl.minimum(tl.minimum(tl.load(old + state * BLOCK), matched), skipped)
            least = tl.minimum(least, best)
            tl.store(new + state * BLOCK, best)
            tl.debug_barrier()
        seam = 0
        settled = 0
        while (seam < states) & (settled < degree):
            known = tl.load(new + seam * BLOCK)
            carried = _least_behind(new, seam, states, degree, BLOCK) + INSERTION_COST
            tl.store(new + seam * BLOCK, tl.minimum(known, carried))
            tl.debug_barrier()
            settled = tl.where(tl.max(known - carried) > 0, 0, settled + 1)
            seam += 1
        old, new = new, old
    tl.store(out + text.to(tl.int64) * count + key, least, mask=key < count)


def _run(
    tokens: I64, offsets: I64, secrets: U32, keys: range, shape: tuple[int, ...], null: bool
) -> F64:
    states, degree, bits = shape
    block = LAUNCH["BLOCK"]
    out = torch.empty((len(offsets) - 1, len(keys)), dtype=torch.float32, device=device())
    inputs = upload(tokens), upload(offsets), upload(secrets)
    noise = int((~keyed_mask(bits)).astype("int32")), 0.5 if bits == ALL_BITS else 1.0
    jobs = len(out) * triton.cdiv(len(keys), block)
    at_once = max(1, SCRATCH_BYTES // (8 * states * block))
    for first in range(0, jobs, at_once):
        scratch = out.new_zeros((min(at_once, jobs - first), 2, states, block))
        sizes = first, keys.start, len(keys), states, degree
        levenshtein_kernel[(len(scratch),)](*inputs, scratch, out, *sizes, *noise, null, **LAUNCH)
    return out.cpu().numpy().astype(np.float64)


def distances(
    tokens: I64, offsets: I64, subkeys: U32, degree: int, bits: int, threads: int = 1
) -> F64:
    shape = subkeys.shape[2], degree, bits
    return _run(tokens, offsets, subkeys, range(len(subkeys)), shape, null=False)


def null_distances(
    tokens: I64,
    offsets: I64,
    seeds: U32,
    null_keys: range,
    states: int,
    degree: int,
    bits: int,
    threads: int = 1,
) -> F64:
    return _run(tokens, offsets, seeds, null_keys, (states, degree, bits), null=True)
