"""Each row's subkey under a context key, from one pass over its output."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from wepa_kernels.cpu.noise import philox
from wepa_kernels.cpu.runtime import inlined, kernel
from wepa_kernels.cpu.simd import any_zero, load, prefetch
from wepa_kernels.cpu.siphash import joined, siphash
from wepa_kernels.layout import FRESH_LANE, I32, I64, PARTING_STREAM, U32, History

_GROUP = 32  # tokens that are passed over at once, unless one of them matters
_LINE = 16  # tokens in a cache line
_AHEAD = 2048  # tokens; the pass waits mostly for memory, so it asks for these early
_NONE = np.int32(-1)  # NO_TOKEN, with a sign


@inlined
def _back(tokens: I32, position: int, distance: int) -> Any:
    return tokens[position - distance] if position >= distance else _NONE


@inlined
def _closes(token: int, markers: I32) -> bool:
    found = False
    for marker in range(len(markers)):
        found |= token == markers[marker, 0]
    return found


@kernel
def _suspects(output: I32, markers: I32) -> I64:
    """Each position, up to the next to come, that may follow a marker or the last two tokens.

    This is the only pass over the whole output, and all else looks at these few.
    """
    end = len(output)
    a, b = _back(output, end, 1), _back(output, end, 2)
    found = np.empty(end + 1, np.int64)
    found[0] = 1
    count = min(end, 1)
    # The two tokens before position 2 + n are at index n of these.
    at_1, at_2 = output[1:], output
    for group in range((end - 2) // _GROUP + 1):
        first = group * _GROUP
        if first + _GROUP <= len(at_1):
            for offset in range(0, _GROUP, _LINE):
                prefetch(output, first + _AHEAD + offset)
            latest = load(at_1, group, _GROUP)
            pair_differs = (latest ^ a) | (load(at_2, group, _GROUP) ^ b)
            matters = any_zero(pair_differs, pair_differs)
            for marker in range(len(markers)):
                differs = latest ^ markers[marker, 0]
                matters |= any_zero(differs, differs)
            if not matters:
                continue
        for index in range(first, min(first + _GROUP, len(at_1))):
            found[count] = index + 2
            count += (at_1[index] == a) & (at_2[index] == b) | _closes(at_1[index], markers)
    return found[:count]


@kernel
def _answer_begin(output: I32, markers: I32, suspects: I64) -> int:
    """Where the first of any of the markers ends, or 0 if there is none."""
    for end in suspects:
        for marker in markers:
            same = True
            for back, token in enumerate(marker):
                same &= token == _NONE or token == _back(output, end, back + 1)
            if same:
                return int(end)
    return 0


@kernel
def _next_state(answer: I32, suspects: I64) -> tuple[Any, ...]:
    """The count and the four tokens of the state that follows `answer`."""
    end = len(answer)
    a, b = _back(answer, end, 1), _back(answer, end, 2)
    c, d = _back(answer, end, 3), _back(answer, end, 4)
    pair_seen = False
    triple_seen = False
    quadruples = 0
    for position in suspects:
        is_earlier = 0 <= position < end
        if is_earlier and _back(answer, position, 1) == a and _back(answer, position, 2) == b:
            pair_seen = True
            if _back(answer, position, 3) == c:
                triple_seen = True
                quadruples += _back(answer, position, 4) == d
    return quadruples, a, b, c if pair_seen else _NONE, d if triple_seen else _NONE


@kernel
def _message(request: Any, output: I32, markers: I32) -> tuple[Any, ...]:
    """The three blocks from which the next token's subkey is made."""
    suspects = _suspects(np.ascontiguousarray(output), markers)
    begin = _answer_begin(output, markers, suspects)
    low, high = request.nonce_low, request.nonce_high
    draw = philox(len(output), 0, PARTING_STREAM, 0, low, high)[0]
    if len(output) - begin < request.fresh_start or draw < request.fresh_share:
        return joined(FRESH_LANE, len(output)), joined(low, high), joined(0, 0)
    lane = (request.lane + (begin > 0)) % request.lanes
    count, a, b, c, d = _next_state(output[begin:], suspects - begin)
    return joined(lane, count), joined(a, b), joined(c, d)


@kernel
def _fill(
    subkeys: U32,
    requests: Any,
    slots: I64,
    positions: I64,
    tokens: Any,
    drafts: I32,
    depths: I32,
    markers: I32,
) -> None:
    for row in range(len(slots)):
        request = requests[slots[row]]
        if slots[row] < 0 or positions[row] < request.origin or request.lanes == 0:
            continue
        depth = depths[row]
        output = tokens[slots[row]][request.origin + 1 : positions[row] + 1 - depth]
        if depth:
            output = np.concatenate((output, drafts[row + 1 - depth : row + 1]))
        first, second, third = _message(request, output, markers)
        k0 = joined(request.secret_0, request.secret_1)
        k1 = joined(request.secret_2, request.secret_3)
        for index, word in enumerate(siphash(k0, k1, first, second, third)):
            subkeys[index, -1 - row] = word


def fill(
    subkeys: U32, requests: NDArray[np.void], slots: I64, positions: I64, history: History[I32]
) -> None:
    before = history.tokens, history.drafts, history.depths, history.markers
    _fill(subkeys, requests, slots, positions, *before)
