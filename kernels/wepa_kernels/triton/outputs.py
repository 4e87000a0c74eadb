"""Reading a request's output on the device.

An `output` is a tuple of five, as its tokens lie in up to three places:

- a pointer to its first token in the mirror, and how many tokens are read there;
- a pointer to its first token in vLLM's table, and how many tokens that table has;
- a pointer to the draft tokens that follow those.

`markers` is a pointer to a `marker_table`, with its two sizes.
"""

import triton
import triton.language as tl

NONE = tl.constexpr(-1)  # NO_TOKEN and FRESH_LANE, with a sign


@triton.jit
def token_at(output: tl.tuple, index: tl.tensor, wanted: tl.tensor) -> tl.tensor:
    """The output's tokens at `index`, or NONE where they are not wanted."""
    mirror, mirrored, table, committed, drafts = output
    is_mirrored = index < mirrored
    is_draft = index >= committed
    near = tl.load(mirror + index, mask=wanted & is_mirrored, other=NONE)
    far = tl.load(table + index, mask=wanted & ~is_mirrored & ~is_draft, other=NONE)
    draft = tl.load(drafts + (index - committed), mask=wanted & is_draft, other=NONE)
    return tl.where(is_mirrored, near, tl.where(is_draft, draft, far))


@triton.jit
def answer_begin(
    output: tl.tuple,
    known: tl.tensor,
    searched: tl.tensor,
    length: tl.tensor,
    markers: tl.tuple,
    BLOCK: tl.constexpr,
) -> tl.tensor:
    """Where the first of any of the markers ends, or 0 if there is none.

    `known` is that answer for the first `searched` tokens, which are not searched again.
    """
    table, count, width = markers
    begin = known
    first = searched + 1
    while (count > 0) & (begin == 0) & (first <= length):
        end = first + tl.arange(0, BLOCK)
        closes = end < 0
        marker = count * 0
        while marker < count:
            same = end <= length
            back = width * 0
            while back < width:
                wanted = tl.load(table + marker * width + back)
                back += 1
                found = token_at(output, end - back, same & (end >= back))
                same &= found == tl.where(wanted == NONE, found, wanted)
            closes |= same
            marker += 1
        earliest = tl.min(tl.where(closes, end, length + 1))
        begin = tl.where(earliest <= length, earliest, 0)
        first += BLOCK
    return begin
