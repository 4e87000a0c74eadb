"""Reading a request's record on the device, where the table is int32 [slots, WIDTH]."""

import triton
import triton.language as tl

from wepa_kernels import layout

_FIELDS = list(layout.REQUEST.names or ())
WIDTH = tl.constexpr(len(_FIELDS))


def place(field: str) -> tl.constexpr:
    """Where a field lies in a record."""
    return tl.constexpr(_FIELDS.index(field))


STATES = place("states")
ORIGIN = place("origin")
NONCE_LOW = place("nonce_low")
NONCE_HIGH = place("nonce_high")
LANES = place("lanes")


@triton.jit
def locate(
    requests: tl.tensor, slots: tl.tensor, positions: tl.tensor, row: tl.tensor
) -> tuple[tl.tensor, ...]:
    """A row's request, its output position, and whether to mark it."""
    slot = tl.load(slots + row)
    request = requests + tl.maximum(slot, 0) * WIDTH
    position = tl.load(positions + row).to(tl.int32) - tl.load(request + ORIGIN)
    return request, position, (slot >= 0) & (position >= 0) & (tl.load(request + STATES) > 0)
