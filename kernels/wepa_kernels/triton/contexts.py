"""Each row's subkey under a context key, on the device, with one program to a row."""

import torch
import triton
import triton.language as tl

from wepa_kernels import layout
from wepa_kernels.layout import History
from wepa_kernels.triton.mirror import BEGIN, PROGRESS, Mirror
from wepa_kernels.triton.noise import philox
from wepa_kernels.triton.outputs import NONE, answer_begin, token_at
from wepa_kernels.triton.requests import LANES, NONCE_HIGH, NONCE_LOW, ORIGIN, locate, place
from wepa_kernels.triton.siphash import joined, siphash

LAUNCH = {"BLOCK": 1024, "num_warps": 8}
if not torch.version.hip:  # left alone, the assembler spills to stay at 40 registers on sm_90
    LAUNCH["maxnreg"] = 64

LANE = place("lane")
FRESH_START = place("fresh_start")
FRESH_SHARE = place("fresh_share")
SECRET = place("secret_0")
PARTING_STREAM = tl.constexpr(layout.PARTING_STREAM)


@triton.jit
def _next_state(
    output: tl.tuple, begin: tl.tensor, end: tl.tensor, BLOCK: tl.constexpr
) -> tuple[tl.tensor, ...]:
    """The count and the four tokens of the state that follows the answer from `begin` to `end`."""
    a = token_at(output, end - 1, end - 1 >= begin)
    b = token_at(output, end - 2, end - 2 >= begin)
    c = token_at(output, end - 3, end - 3 >= begin)
    d = token_at(output, end - 4, end - 4 >= begin)
    longest = tl.zeros([BLOCK], tl.int32)  # of the contexts that earlier positions share
    counts = tl.zeros([BLOCK], tl.int32)
    first = begin
    while first < end:
        at = first + tl.arange(0, BLOCK)
        same = at < end
        same &= token_at(output, at - 1, same & (at - 1 >= begin)) == a
        same &= token_at(output, at - 2, same & (at - 2 >= begin)) == b
        longest = tl.maximum(longest, tl.where(same, 2, 0))
        same &= token_at(output, at - 3, same & (at - 3 >= begin)) == c
        longest = tl.maximum(longest, tl.where(same, 3, 0))
        same &= token_at(output, at - 4, same & (at - 4 >= begin)) == d
        counts += same.to(tl.int32)
        first += BLOCK
    seen = tl.max(longest)
    return tl.sum(counts), a, b, tl.where(seen >= 2, c, NONE), tl.where(seen >= 3, d, NONE)


@triton.jit(
    do_not_specialize=["columns", "capacity", "stride", "marker_count", "marker_width"],
    do_not_specialize_on_alignment=["slots", "positions", "drafts", "depths", "markers"],
)
def fill_kernel(
    subkeys: tl.tensor,  # int32 [4, columns]
    columns: tl.int32,
    requests: tl.tensor,  # int32 [slots, fields]
    slots: tl.tensor,  # integer [rows]
    positions: tl.tensor,  # integer [rows]
    mirror: tl.tensor,  # these three as in `follow_kernel`
    capacity: tl.int32,
    progress: tl.tensor,
    tokens: tl.tensor,  # these as in History; the rows of `tokens` are `stride` apart
    stride: tl.int32,
    drafts: tl.tensor,
    depths: tl.tensor,
    markers: tl.tensor,
    marker_count: tl.int32,
    marker_width: tl.int32,
    BLOCK: tl.constexpr,
) -> None:
    """Grid: (rows,)."""
    row = tl.program_id(0)
    request, length, marked = locate(requests, slots, positions, row)
    lanes = tl.load(request + LANES)
    if marked & (lanes > 0):
        depth = tl.load(depths + row)
        slot = tl.load(slots + row).to(tl.int64)
        committed = length - depth
        mirrored = tl.minimum(committed, capacity)
        table = tokens + slot * stride + tl.load(request + ORIGIN) + 1
        output = (mirror + slot * capacity, mirrored, table, committed, drafts + row + 1 - depth)
        known = tl.load(progress + slot * PROGRESS + BEGIN)
        ends = (markers, marker_count, marker_width)
        begin = answer_begin(output, known, committed, length, ends, BLOCK)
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
    mirror: Mirror,
) -> None:
    """As the reference, on device tensors; `requests` and `subkeys` are viewed as int32."""
    mirror.follow(requests, slots, positions, history)
    fill_kernel[(len(slots),)](
        *(subkeys, subkeys.shape[1]),
        *(requests, slots, positions),
        *(mirror.tokens, mirror.tokens.shape[1], mirror.progress),
        *(history.tokens, history.tokens.stride(0), history.drafts, history.depths),
        *(history.markers, *history.markers.shape),
        **LAUNCH,
    )
