"""Each row's subkey under a context key, on the device: one launch, one program to a row.

vLLM may keep the history in the host's memory. So a pass reads each token once, and looks further
back only where that one matches.
"""

import torch
import triton
import triton.language as tl

from wepa_kernels import layout
from wepa_kernels.layout import History
from wepa_kernels.triton.noise import philox
from wepa_kernels.triton.requests import LANES, NONCE_HIGH, NONCE_LOW, ORIGIN, locate, place
from wepa_kernels.triton.siphash import joined, siphash

LAUNCH = {"BLOCK": 1024, "num_warps": 8}

LANE = place("lane")
FRESH_START = place("fresh_start")
FRESH_SHARE = place("fresh_share")
SECRET = place("secret_0")
PARTING_STREAM = tl.constexpr(layout.PARTING_STREAM)
NONE = tl.constexpr(-1)  # NO_TOKEN and FRESH_LANE, with a sign

# An `output` is a tuple: a pointer to its first token, how many tokens lie there, and a pointer to
# the draft tokens that follow them.


@triton.jit
def _token(output: tl.tuple, index: tl.tensor, wanted: tl.tensor) -> tl.tensor:
    """The output's tokens at `index`, or NONE where they are not wanted."""
    tokens, committed, drafts = output
    is_draft = index >= committed
    old = tl.load(tokens + index, mask=wanted & ~is_draft, other=NONE)
    new = tl.load(drafts + (index - committed), mask=wanted & is_draft, other=NONE)
    return tl.where(is_draft, new, old)


@triton.jit
def _answer_begin(
    output: tl.tuple, length: tl.tensor, marker: tl.tensor, size: tl.tensor, BLOCK: tl.constexpr
) -> tl.tensor:
    """Where the first marker ends, or 0 if there is none."""
    begin = length * 0
    first = size
    while (size > 0) & (begin == 0) & (first <= length):
        end = first + tl.arange(0, BLOCK)
        same = end <= length
        back = size * 0
        while back < size:
            back += 1
            same &= _token(output, end - back, same) == tl.load(marker + size - back)
        earliest = tl.min(tl.where(same, end, length + 1))
        begin = tl.where(earliest <= length, earliest, 0)
        first += BLOCK
    return begin


@triton.jit
def _next_state(
    output: tl.tuple, begin: tl.tensor, end: tl.tensor, BLOCK: tl.constexpr
) -> tuple[tl.tensor, ...]:
    """The count and the four tokens of the state that follows the answer from `begin` to `end`."""
    a = _token(output, end - 1, end - 1 >= begin)
    b = _token(output, end - 2, end - 2 >= begin)
    c = _token(output, end - 3, end - 3 >= begin)
    d = _token(output, end - 4, end - 4 >= begin)
    longest = tl.zeros([BLOCK], tl.int32)  # of the contexts that earlier positions share
    counts = tl.zeros([BLOCK], tl.int32)
    first = begin
    while first < end:
        at = first + tl.arange(0, BLOCK)
        same = at < end
        same &= _token(output, at - 1, same & (at - 1 >= begin)) == a
        same &= _token(output, at - 2, same & (at - 2 >= begin)) == b
        longest = tl.maximum(longest, tl.where(same, 2, 0))
        same &= _token(output, at - 3, same & (at - 3 >= begin)) == c
        longest = tl.maximum(longest, tl.where(same, 3, 0))
        same &= _token(output, at - 4, same & (at - 4 >= begin)) == d
        counts += same.to(tl.int32)
        first += BLOCK
    seen = tl.max(longest)
    return tl.sum(counts), a, b, tl.where(seen >= 2, c, NONE), tl.where(seen >= 3, d, NONE)


@triton.jit(
    do_not_specialize=["columns", "stride", "marker_size"],
    do_not_specialize_on_alignment=["slots", "positions", "drafts", "depths", "marker"],
)
def fill_kernel(
    subkeys: tl.tensor,  # int32 [4, columns]
    columns: tl.int32,
    requests: tl.tensor,  # int32 [slots, fields]
    slots: tl.tensor,  # integer [rows]
    positions: tl.tensor,  # integer [rows]
    tokens: tl.tensor,  # this and the next as in History; its rows are `stride` apart
    stride: tl.int32,
    drafts: tl.tensor,
    depths: tl.tensor,
    marker: tl.tensor,
    marker_size: tl.int32,
    BLOCK: tl.constexpr,
) -> None:
    """Grid: (rows,)."""
    row = tl.program_id(0)
    request, length, marked = locate(requests, slots, positions, row)
    lanes = tl.load(request + LANES)
    if marked & (lanes > 0):
        depth = tl.load(depths + row)
        of_slot = tokens + tl.load(slots + row).to(tl.int64) * stride
        first_token = of_slot + tl.load(request + ORIGIN) + 1
        output = (first_token, length - depth, drafts + row + 1 - depth)
        begin = _answer_begin(output, length, marker, marker_size, BLOCK)
        lane = (tl.load(request + LANE) + (begin > 0).to(tl.int32)) % lanes
        count, a, b, c, d = _next_state(output, begin, length, BLOCK)

        low, high = tl.load(request + NONCE_LOW), tl.load(request + NONCE_HIGH)
        draw, _, _, _ = philox(length, 0, PARTING_STREAM, 0, low, high)
        is_fresh = length - begin < tl.load(request + FRESH_START)
        is_fresh |= draw < tl.load(request + FRESH_SHARE).to(tl.uint32)
        first = joined(tl.where(is_fresh, NONE, lane), tl.where(is_fresh, length, count))
        second = joined(tl.where(is_fresh, low, a), tl.where(is_fresh, high, b))
        third = joined(tl.where(is_fresh, 0, c), tl.where(is_fresh, 0, d))

        secret = request + SECRET
        k0 = joined(tl.load(secret), tl.load(secret + 1))
        k1 = joined(tl.load(secret + 2), tl.load(secret + 3))
        lower, upper = siphash(k0, k1, first, second, third)
        subkey = subkeys + columns - 1 - row
        tl.store(subkey, lower.to(tl.int32))
        tl.store(subkey + columns, (lower >> 32).to(tl.int32))
        tl.store(subkey + 2 * columns, upper.to(tl.int32))
        tl.store(subkey + 3 * columns, (upper >> 32).to(tl.int32))


def fill(
    subkeys: torch.Tensor,
    requests: torch.Tensor,
    slots: torch.Tensor,
    positions: torch.Tensor,
    history: History[torch.Tensor],
) -> None:
    """As the reference, on device tensors; `requests` and `subkeys` are viewed as int32."""
    fill_kernel[(len(slots),)](
        *(subkeys, subkeys.shape[1]),
        *(requests, slots, positions),
        *(history.tokens, history.tokens.stride(0), history.drafts, history.depths),
        *(history.marker, len(history.marker)),
        **LAUNCH,
    )
