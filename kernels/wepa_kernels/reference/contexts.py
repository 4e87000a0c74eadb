"""The states of a context key, and their subkeys. The rule and the bits are a stored format."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from wepa_kernels.layout import (
    FRESH_LANE,
    I32,
    I64,
    LONGEST_CONTEXT,
    NO_TOKEN,
    PARTING_STREAM,
    SECRET_FIELDS,
    SHORTEST_CONTEXT,
    U32,
    History,
)
from wepa_kernels.reference.noise import philox
from wepa_kernels.reference.siphash import siphash


def contexts(tokens: Sequence[int], size: int) -> list[tuple[int, ...]]:
    """The `size` tokens before each token, and before the next to come, from the latest back."""
    padded = [NO_TOKEN] * size + list(tokens)
    return [tuple(padded[at : at + size][::-1]) for at in range(len(tokens) + 1)]


def next_state(answer: Sequence[int]) -> list[int]:
    """The CONTEXT_WORDS of the state that follows: the shortest context that is new.

    If even the longest has stood before an earlier position, its count tells them apart. So no
    state comes twice in an answer.
    """
    for size in range(SHORTEST_CONTEXT, LONGEST_CONTEXT + 1):
        *earlier, context = contexts(answer, size)
        count = Counter(earlier)[context]
        if count == 0:
            break
    return [count, *context, *[NO_TOKEN] * (LONGEST_CONTEXT - len(context))]


def answer_begin(output: list[int], markers: Sequence[list[int]]) -> int:
    """Where the first of any of the markers ends, or 0 if there is none."""
    closing = {marker[-1] for marker in markers}
    for end in (place for place, token in enumerate(output, 1) if token in closing):
        if any(output[max(end - len(marker), 0) : end] == marker for marker in markers):
            return end
    return 0


def message(request: np.void, output: list[int], markers: Sequence[list[int]]) -> list[int]:
    """The six words from which the next token's subkey is made."""
    begin = answer_begin(output, markers)
    nonce = int(request["nonce_low"]), int(request["nonce_high"])
    draw = philox((len(output), 0, PARTING_STREAM, 0), nonce)[0]
    if len(output) - begin < request["fresh_start"] or draw < request["fresh_share"]:
        return [FRESH_LANE, len(output), *nonce, 0, 0]
    # Reasoning has used up its lane's short contexts, so the answer takes the next lane.
    lane = (int(request["lane"]) + (begin > 0)) % int(request["lanes"])
    return [lane, *next_state(output[begin:])]


def fill(
    subkeys: U32, requests: NDArray[np.void], slots: I64, positions: I64, history: History[I32]
) -> None:
    """Write the subkey of each row r under a context key into column -1 - r of `subkeys`."""
    for row, (slot, last) in enumerate(zip(slots, positions, strict=True)):
        request = requests[slot]
        if slot < 0 or last < request["origin"] or not request["lanes"]:
            continue
        depth = history.depths[row]
        committed = history.tokens[slot, request["origin"] + 1 : last + 1 - depth]
        drafts = history.drafts[row + 1 - depth : row + 1]
        output = np.concatenate([committed, drafts]).view(np.uint32).tolist()
        markers = [each[each >= 0][::-1].tolist() for each in history.markers]
        secret = [request[name] for name in SECRET_FIELDS]
        subkeys[:, -1 - row] = siphash(secret, message(request, output, markers))
