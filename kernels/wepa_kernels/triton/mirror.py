"""A copy of each request's output on the device.

vLLM keeps the output in the host's memory, so a kernel that scanned it there would fetch all of it
over PCIe at each step. The mirror fetches only the tokens that are new.
"""

import torch
import triton
import triton.language as tl

from wepa_kernels.layout import History
from wepa_kernels.triton.outputs import answer_begin
from wepa_kernels.triton.requests import LANES, ORIGIN, locate

LAUNCH = {"BLOCK": 256, "num_warps": 8}

# A slot's progress: how many tokens are in the mirror, and where among them the answer begins
COPIED = tl.constexpr(0)
BEGIN = tl.constexpr(1)
PROGRESS = tl.constexpr(2)


@triton.jit(
    do_not_specialize=["stride", "longest", "marker_count", "marker_width"],
    do_not_specialize_on_alignment=["slots", "positions", "depths", "markers"],
)
def follow_kernel(
    mirror: tl.tensor,  # int32 [slots, longest]
    longest: tl.int32,
    progress: tl.tensor,  # int32 [slots, PROGRESS]
    requests: tl.tensor,  # int32 [slots, fields]
    slots: tl.tensor,  # integer [rows]
    positions: tl.tensor,  # integer [rows]
    tokens: tl.tensor,  # this and the next as in History; its rows are `stride` apart
    stride: tl.int32,
    depths: tl.tensor,
    markers: tl.tensor,
    marker_count: tl.int32,
    marker_width: tl.int32,
    BLOCK: tl.constexpr,
) -> None:
    """Grid: (rows,). Of a request's rows, the one with no draft token before it does the work."""
    row = tl.program_id(0)
    request, length, marked = locate(requests, slots, positions, row)
    if marked & (tl.load(request + LANES) > 0) & (tl.load(depths + row) == 0):
        slot = tl.load(slots + row).to(tl.int64)
        source = tokens + slot * stride + tl.load(request + ORIGIN) + 1
        target = mirror + slot * longest
        its_progress = progress + slot * PROGRESS
        # The last token is copied again, since vLLM may have taken it back and drawn another.
        kept = tl.maximum(tl.minimum(tl.load(its_progress + COPIED), length) - 1, 0)
        known = tl.load(its_progress + BEGIN)
        known = tl.where(known <= kept, known, 0)
        first = kept
        while first < length:
            at = first + tl.arange(0, BLOCK)
            tl.store(target + at, tl.load(source + at, mask=at < length), mask=at < length)
            first += BLOCK
        tl.debug_barrier()
        ends = (markers, marker_count, marker_width)
        begin = answer_begin((target, length, target), known, kept, length, ends, BLOCK)
        tl.store(its_progress + COPIED, length)
        tl.store(its_progress + BEGIN, begin)


class Mirror:
    """Nothing in a slot is read before `reset`, so its memory may be discarded while it is free."""

    def __init__(self, slots: int, longest: int, device: torch.device | str) -> None:
        self.tokens = torch.empty((slots, longest), dtype=torch.int32, device=device)
        self.progress = torch.zeros((slots, PROGRESS.value), dtype=torch.int32, device=device)

    def reset(self, slot: int) -> None:
        """Give the slot to another request. This does not wait for the device."""
        self.progress[slot].zero_()

    def follow(
        self,
        requests: torch.Tensor,
        slots: torch.Tensor,
        positions: torch.Tensor,
        history: History[torch.Tensor],
    ) -> None:
        follow_kernel[(len(slots),)](
            *(self.tokens, self.tokens.shape[1], self.progress),
            *(requests, slots, positions),
            *(history.tokens, history.tokens.stride(0), history.depths),
            *(history.markers, *history.markers.shape),
            **LAUNCH,
        )
