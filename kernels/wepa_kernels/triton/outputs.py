"""Reading a request's output on the device.

An `output` is a tuple: a pointer to its first token, how many tokens lie there, and a pointer to
the draft tokens that follow them. `markers` is a pointer to a `marker_table`, with its two sizes.
"""

import triton
import triton.language as tl

NONE = tl.constexpr(-1)  # NO_TOKEN and FRESH_LANE, with a sign


@triton.jit
def token_at(output: tl.tuple, index: tl.tensor, wanted: tl.tensor) -> tl.tensor:
    """The output's tokens at `index`, or NONE where they are not wanted."""
    tokens, committed, drafts = output
    is_draft = index >= committed
    old = tl.load(tokens + index, mask=wanted & ~is_draft, other=NONE)
    new = tl.load(drafts + (index - committed), mask=wanted & is_draft, other=NONE)
    return tl.where(is_draft, new, old)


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
