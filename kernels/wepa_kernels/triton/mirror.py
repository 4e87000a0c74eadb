"""A copy of each request's output on the device.

vLLM keeps the output in the host's memory, so a kernel that scanned it there would fetch all of it
over PCIe at each step. The mirror fetches only the tokens that are new. It has room for the start
of each output, and the kernels read what lies beyond that from vLLM's table.
"""

import torch
import triton
import triton.language as tl

from wepa_kernels.layout import History
from wepa_kernels.triton.outputs import answer_begin
from wepa_kernels.triton.requests import LANES, ORIGIN, locate

LAUNCH = {"BLOCK": 256, "num_warps": 8}
MOST_BYTES = 2**27  # for the tokens of all slots

# A slot's progress: how many tokens it has followed, and where among them the answer begins
FOLLOWED = tl.constexpr(0)
BEGIN = tl.constexpr(1)
PROGRESS = tl.constexpr(2)


@triton.jit(
    do_not_specialize=["stride", "capacity", "marker_count", "marker_width"],
    do_not_specialize_on_alignment=["slots", "positions", "depths", "markers"],
)
def follow_kernel(
    mirror: tl.tensor,  # int32 [slots, capacity]
    capacity: tl.int32,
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
        target = mirror + slot * capacity
        its_progress = progress + slot * PROGRESS
        # The last token is copied again, since vLLM may have taken it back and drawn another.
        kept = tl.maximum(tl.minimum(tl.load(its_progress + FOLLOWED), length) - 1, 0)
        known = tl.load(its_progress + BEGIN)
        known = tl.where(known <= kept, known, 0)
        mirrored = tl.minimum(length, capacity)
        first = kept
        while first < mirrored:
            at = first + tl.arange(0, BLOCK)
            tl.store(target + at, tl.load(source + at, mask=at < mirrored), mask=at < mirrored)
            first += BLOCK
        tl.debug_barrier()
        ends = (markers, marker_count, marker_width)
        output = (target, mirrored, source, length, source)  # it has no drafts
        begin = answer_begin(output, known, kept, length, ends, BLOCK)
        tl.store(its_progress + FOLLOWED, length)
        tl.store(its_progress + BEGIN, begin)


class Mirror:
    """Nothing in a slot is read before `reset`, so its memory may be discarded while it is free."""

    def __init__(self, slots: int, longest: int, device: torch.device | str) -> None:
        """Room for `longest` tokens in each slot, or for as many as fit in MOST_BYTES."""
        capacity = min(longest, MOST_BYTES // (torch.int32.itemsize * slots))
        self.tokens = torch.empty((slots, capacity), dtype=torch.int32, device=device)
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
