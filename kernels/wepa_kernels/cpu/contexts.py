"""Each row's subkey under a context key, from one pass over its output that LLVM vectorises."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from wepa_kernels.cpu.noise import philox
from wepa_kernels.cpu.runtime import inlined, kernel
from wepa_kernels.cpu.siphash import joined, siphash
from wepa_kernels.layout import FRESH_LANE, I32, I64, PARTING_STREAM, U32, History

_BLOCK = 512  # tokens that are passed over at once, unless one of them matters
_NONE = np.int32(-1)  # NO_TOKEN, with a sign


@inlined
def _holds(tokens: I32, wanted: Any) -> bool:
    found = False
    for index in range(len(tokens)):
        found |= tokens[index] == wanted
    return found


@kernel
def _answer_begin(output: I32, marker: I32) -> int:
    """Where the first marker ends, or 0 if there is none."""
    size = len(marker)
    for first in range(0, len(output) if size else 0, _BLOCK):
        if not _holds(output[first : first + _BLOCK], marker[-1]):
            continue
        for end in range(max(first + 1, size), min(first + _BLOCK, len(output)) + 1):
            same = 0
            while same < size and output[end - 1 - same] == marker[size - 1 - same]:
                same += 1
            if same == size:
                return end
    return 0


@inlined
def _back(answer: I32, position: int, distance: int) -> Any:
    return answer[position - distance] if position >= distance else _NONE


@kernel
def _next_state(answer: I32) -> tuple[Any, ...]:
    """The count and the four tokens of the state that follows `answer`."""
    end = len(answer)
    a, b = _back(answer, end, 1), _back(answer, end, 2)
    c, d = _back(answer, end, 3), _back(answer, end, 4)

    # The first four positions have filled-up contexts, which no later one has in full.
    pair_seen = False
    triple_seen = False
    for position in range(min(4, end)):
        same_pair = _back(answer, position, 1) == a and _back(answer, position, 2) == b
        pair_seen |= same_pair
        triple_seen |= same_pair and _back(answer, position, 3) == c

    # Each of these holds the token at one distance from every other position.
    at_1, at_2, at_3, at_4 = answer[3:], answer[2:], answer[1:], answer
    pairs = np.int32(0)
    triples = np.int32(0)
    quadruples = np.int32(0)
    for index in range(end - 4):
        pair = np.int32((at_1[index] == a) & (at_2[index] == b))
        triple = np.int32(pair & (at_3[index] == c))
        pairs = np.int32(pairs + pair)
        triples = np.int32(triples + triple)
        quadruples = np.int32(quadruples + (triple & (at_4[index] == d)))

    if not (pair_seen or pairs):
        return quadruples, a, b, _NONE, _NONE
    if not (triple_seen or triples):
        return quadruples, a, b, c, _NONE
    return quadruples, a, b, c, d


@kernel
def _message(request: Any, output: I32, marker: I32) -> tuple[Any, ...]:
    """The three blocks from which the next token's subkey is made."""
    begin = _answer_begin(output, marker)
    low, high = request.nonce_low, request.nonce_high
    draw = philox(len(output), 0, PARTING_STREAM, 0, low, high)[0]
    if len(output) - begin < request.fresh_start or draw < request.fresh_share:
        return joined(FRESH_LANE, len(output)), joined(low, high), joined(0, 0)
    lane = (request.lane + (begin > 0)) % request.lanes
    count, a, b, c, d = _next_state(output[begin:])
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
    marker: I32,
) -> None:
    for row in range(len(slots)):
        request = requests[slots[row]]
        if slots[row] < 0 or positions[row] < request.origin or request.lanes == 0:
            continue
        depth = depths[row]
        output = tokens[slots[row]][request.origin + 1 : positions[row] + 1 - depth]
        if depth:
            output = np.concatenate((output, drafts[row + 1 - depth : row + 1]))
        first, second, third = _message(request, output, marker)
        k0 = joined(request.secret_0, request.secret_1)
        k1 = joined(request.secret_2, request.secret_3)
        for index, word in enumerate(siphash(k0, k1, first, second, third)):
            subkeys[index, -1 - row] = word


def fill(
    subkeys: U32, requests: NDArray[np.void], slots: I64, positions: I64, history: History[I32]
) -> None:
    before = history.tokens, history.drafts, history.depths, history.marker
    _fill(subkeys, requests, slots, positions, *before)
