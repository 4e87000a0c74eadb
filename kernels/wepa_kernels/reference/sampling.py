"""The watermarked token: the winner of the keyed race among the tokens that the cuts keep."""

import numpy as np
from numpy.typing import NDArray

from wepa_kernels.layout import (
    F32,
    F64,
    FRESH_STREAM,
    I64,
    LARGEST_LOGIT,
    START_STREAM,
    STEP_STREAM,
    U32,
)
from wepa_kernels.reference.noise import keyed_mask, philox, stream, words


def walk(request: np.void, length: int) -> I64:
    """The states of a request's first `length` output tokens."""
    nonce = request["nonce_low"], request["nonce_high"]
    start = int(philox((0, 0, START_STREAM, 0), nonce)[0]) * int(request["states"]) >> 32
    draws = stream(np.arange(length), (0, STEP_STREAM, 0), nonce).astype(np.int64)
    steps = 1 + (draws * int(request["degree"]) >> 32)
    return (start + np.cumsum(steps) - steps) % int(request["states"])


def distribution(logits: F32, request: np.void) -> F64:
    """What temperature, min-p, top-k and top-p leave of one row; all zero if nothing is finite.

    As in vLLM, top-k keeps every token that ties with the k-th, and top-p keeps part of a tie.
    vLLM leaves it to an unstable sort which part; we keep the higher ids.
    """
    with np.errstate(over="ignore"):
        scaled = np.minimum(logits / request["temperature"], np.float32(LARGEST_LOGIT))
    scaled[np.isnan(scaled)] = -np.inf
    if scaled.max() == -np.inf:
        return np.zeros(len(logits))
    scaled[scaled < scaled.max() + request["log_min_p"]] = -np.inf
    order = np.argsort(scaled, kind="stable")[::-1]
    if 0 < request["top_k"] < len(logits):
        scaled[scaled < scaled[order[request["top_k"] - 1]]] = -np.inf
    probs = np.exp(scaled.astype(np.float64) - scaled.max())
    if request["top_p"] < 1:
        above = np.cumsum(probs[order]) - probs[order]
        probs[order[(above >= request["top_p"] * probs.sum()) & (above > 0)]] = 0
    return probs / probs.sum()


def sample(
    logits: F32,
    requests: NDArray[np.void],
    slots: I64,
    positions: I64,
    subkeys: U32,
    threads: int = 1,
) -> None:
    """Leave each marked row of `logits` [rows, vocabulary] with 0 at its token and -inf elsewhere.

    Row r belongs to the request in slot `slots[r]`, at output position `positions[r] - origin`.
    Rows of unmarked or negative slots, rows still inside the prompt and rows with no finite logit
    stay as they are. NaN counts as masked.
    """
    tokens = np.arange(logits.shape[1])
    for index, (row, slot, position) in enumerate(zip(logits, slots, positions, strict=True)):
        request = requests[slot]
        position -= request["origin"]
        if slot < 0 or position < 0 or not request["states"]:
            continue
        probs = distribution(row, request)
        if not probs.any():
            continue
        on_ring = request["first_state"] + walk(request, position + 1)[-1]
        state = -1 - index if request["lanes"] else on_ring
        nonce = request["nonce_low"], request["nonce_high"]
        fresh = stream(tokens, (position, FRESH_STREAM, 0), nonce)
        mask = keyed_mask(int(request["bits"]))
        word = words(subkeys[:, state, None], tokens)[:, 0] & mask | fresh & ~mask
        row[:] = -np.inf
        row[np.argmin(probs / np.log1p(-(~word + 0.5) / 2**32))] = 0
