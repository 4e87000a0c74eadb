"""Sampling on the device, with no sort, no noise tensor and no host sync.

`scan` reads the row once, a split of the vocabulary to a program, and notes each split's winner.
`cut` runs only if some row has a cut; it rereads just the splits that can change the outcome.
`write` overwrites the row. Tokens rank by (logit, id), as in the CPU path.
"""

import torch
import triton
import triton.language as tl

from wepa_kernels import layout
from wepa_kernels.triton.noise import philox
from wepa_kernels.triton.requests import LANES, NONCE_HIGH, NONCE_LOW, STATES, locate, place

LAUNCH = {"BLOCK": 1024, "num_warps": 4}
# One program has a whole row, and more to hold in registers. It branches on its sums, so every
# thread must round them alike. A multiplication fused into a step of the sum would let the two
# sides of a shuffle differ, and then wait at different barriers.
CUT_LAUNCH = {"num_warps": 8, "enable_fp_fusion": False}
if not torch.version.hip:  # left alone, the assembler of Triton 3.7 spills to stay at 64 registers
    CUT_LAUNCH["maxnreg"] = 128

FIRST_STATE = place("first_state")
DEGREE = place("degree")
BITS = place("bits")
TOP_K = place("top_k")
TEMPERATURE = place("temperature")
LOG_MIN_P = place("log_min_p")
TOP_P = place("top_p")
START_STREAM = tl.constexpr(layout.START_STREAM)
STEP_STREAM = tl.constexpr(layout.STEP_STREAM)
FRESH_STREAM = tl.constexpr(layout.FRESH_STREAM)
LARGEST = tl.constexpr(layout.LARGEST_LOGIT)
INF = tl.constexpr(float("inf"))

# `notes` is float32 [rows, NOTES, SPLITS]. For each split: its highest logit; the mass and the
# winner's score, both counted from that logit; the winner's id (exact below 2^24) and logit.
TOP, MASS, SCORE, TOKEN, LEVEL, NOTES = (tl.constexpr(number) for number in range(6))


@triton.jit
def _float(pointer: tl.tensor) -> tl.tensor:
    return tl.load(pointer).to(tl.float32, bitcast=True)


@triton.jit
def _stream(
    first: tl.tensor,
    c1: tl.tensor,
    c2: tl.tensor,
    c3: tl.tensor,
    k0: tl.tensor,
    k1: tl.tensor,
    BLOCK: tl.constexpr,
) -> tl.tensor:
    """BLOCK consecutive words of a Philox stream, from word `first`."""
    a, b, c, d = philox(first // 4 + tl.arange(0, BLOCK // 4), c1, c2, c3, k0, k1)
    return tl.interleave(tl.interleave(a, c), tl.interleave(b, d))


@triton.jit
def _state(
    request: tl.tensor, position: tl.tensor, columns: tl.tensor, BLOCK: tl.constexpr
) -> tl.tensor:
    """The column of the subkeys for this program's row, which is at `position`."""
    low, high = tl.load(request + NONCE_LOW), tl.load(request + NONCE_HIGH)
    states = tl.load(request + STATES)
    degree = tl.load(request + DEGREE)
    draw, _, _, _ = philox(low * 0, 0, START_STREAM, 0, low, high)
    state = tl.umulhi(draw, states.to(tl.uint32)).to(tl.int32) + position
    first = 0
    while (degree > 1) & (first < position):
        draws = _stream(first, 0, STEP_STREAM, 0, low, high, BLOCK)
        extra = tl.umulhi(draws, degree.to(tl.uint32)).to(tl.int32)
        state += tl.sum(tl.where(first + tl.arange(0, BLOCK) < position, extra, 0))
        first += BLOCK
    on_ring = tl.load(request + FIRST_STATE) + state % states
    return tl.where(tl.load(request + LANES) > 0, columns - 1 - tl.program_id(0), on_ring)


@triton.jit
def _scaled(row: tl.tensor, request: tl.tensor, token: tl.tensor, size: tl.tensor) -> tl.tensor:
    logit = tl.load(row + token, mask=token < size, other=-INF) / _float(request + TEMPERATURE)
    return tl.where(logit > -INF, tl.minimum(logit, LARGEST), -INF)


@triton.jit
def _race(
    logit: tl.tensor,
    top: tl.tensor,
    first: tl.tensor,
    request: tl.tensor,
    position: tl.tensor,
    subkey: tl.tensor,
    columns: tl.tensor,
    BLOCK: tl.constexpr,
) -> tuple[tl.tensor, ...]:
    """The winner among one split's finite logits: its score from `top`, its id, its logit."""
    k0, k1 = tl.load(subkey), tl.load(subkey + columns)
    c2, c3 = tl.load(subkey + 2 * columns), tl.load(subkey + 3 * columns)
    word = _stream(first, 0, c2, c3, k0, k1, BLOCK)
    bits = tl.load(request + BITS)
    if (bits > 0) & (bits < 32):
        low, high = tl.load(request + NONCE_LOW), tl.load(request + NONCE_HIGH)
        fresh = _stream(first, position, FRESH_STREAM, 0, low, high, BLOCK)
        word ^= ((word ^ fresh) << bits.to(tl.uint32)) >> bits.to(tl.uint32)
    # -log u from 1 - u, which keeps all 32 bits where rare tokens win.
    rest = tl.minimum(((word ^ 0xFFFFFFFF).to(tl.float32) + 0.5) * 2.0**-32, 1 - 2.0**-24)
    series = rest * (1 + rest * (1 / 2 + rest * (1 / 3 + rest * (1 / 4))))
    race = tl.where(rest < 1 / 32, series, -tl.log(1 - rest))
    score = tl.where(logit > -INF, logit - top - tl.log(race), -INF)
    best, lane = tl.max(score, axis=0, return_indices=True)
    return best, first + lane, tl.max(tl.where(tl.arange(0, BLOCK) == lane, logit, -INF))


@triton.jit
def _overview(note: tl.tensor, splits: tl.tensor, SPLITS: tl.constexpr) -> tuple[tl.tensor, ...]:
    """The splits' top logits, the row's, and the splits' best scores counted from it."""
    split = tl.arange(0, SPLITS)
    tops = tl.load(note + TOP * SPLITS + split, mask=split < splits, other=-INF)
    scores = tl.load(note + SCORE * SPLITS + split, mask=split < splits, other=-INF)
    top = tl.max(tops)
    return tops, top, tl.where(tops > -INF, scores + (tops - tl.maximum(top, -3e38)), -INF)


@triton.jit(do_not_specialize=["columns"], do_not_specialize_on_alignment=["slots", "positions"])
def scan_kernel(
    logits: tl.tensor,  # float32 [rows, size], rows `stride` apart
    requests: tl.tensor,  # int32 [slots, fields]
    slots: tl.tensor,  # integer [rows]
    positions: tl.tensor,  # integer [rows]
    notes: tl.tensor,
    stride: tl.int32,
    size: tl.int32,
    subkeys: tl.tensor,  # int32 [4, columns]
    columns: tl.int32,
    BLOCK: tl.constexpr,
    SPLITS: tl.constexpr,
) -> None:
    """Note the winner of each split. Grid: (rows, splits)."""
    row = tl.program_id(0).to(tl.int64)
    split = tl.program_id(1)
    request, position, marked = locate(requests, slots, positions, row)
    if marked:
        logit = _scaled(logits + row * stride, request, split * BLOCK + tl.arange(0, BLOCK), size)
        top = tl.max(logit)
        base = tl.where(top > -INF, top, 0.0)
        subkey = subkeys + _state(request, position, columns, BLOCK)
        score, token, level = _race(
            logit, base, split * BLOCK, request, position, subkey, columns, BLOCK
        )
        note = notes + row * NOTES * SPLITS + split
        tl.store(note + TOP * SPLITS, top)
        tl.store(note + MASS * SPLITS, tl.sum(tl.exp(logit - base)))
        tl.store(note + SCORE * SPLITS, score)
        tl.store(note + TOKEN * SPLITS, token.to(tl.float32))
        tl.store(note + LEVEL * SPLITS, level)


@triton.jit
def _above(
    logit: tl.tensor, token: tl.tensor, level: tl.tensor, last: tl.tensor, floor: tl.tensor
) -> tl.tensor:
    return (logit >= floor) & ((logit > level) | ((logit == level) & (token > last)))


@triton.jit
def _measure(
    row: tl.tensor,
    request: tl.tensor,
    size: tl.tensor,
    tops: tl.tensor,
    level: tl.tensor,
    last: tl.tensor,
    floor: tl.tensor,
    BLOCK: tl.constexpr,
    SPLITS: tl.constexpr,
) -> tuple[tl.tensor, ...]:
    """From `floor` up: how many logits exceed `level`, and the mass above (level, last)."""
    top = tl.max(tops)
    waiting = tl.where(tops >= tl.maximum(level, floor), tl.arange(0, SPLITS), SPLITS)
    counts = tl.zeros([BLOCK], tl.int32)
    masses = tl.zeros([BLOCK], tl.float32)
    split = tl.min(waiting)
    while split < SPLITS:
        token = split * BLOCK + tl.arange(0, BLOCK)
        logit = _scaled(row, request, token, size)
        counts += ((logit > level) & (logit >= floor)).to(tl.int32)
        masses += tl.where(_above(logit, token, level, last, floor), tl.exp(logit - top), 0.0)
        split = tl.min(tl.where(waiting > split, waiting, SPLITS))
    return tl.sum(counts), tl.sum(masses)


@triton.jit(do_not_specialize=["columns"], do_not_specialize_on_alignment=["slots", "positions"])
def cut_kernel(
    logits: tl.tensor,
    requests: tl.tensor,
    slots: tl.tensor,
    positions: tl.tensor,
    notes: tl.tensor,
    stride: tl.int32,
    size: tl.int32,
    subkeys: tl.tensor,
    columns: tl.int32,
    BLOCK: tl.constexpr,
    SPLITS: tl.constexpr,
) -> None:
    """Grid: (rows,). Finds the first winner that the cuts keep, and gives it an infinite score."""
    index = tl.program_id(0).to(tl.int64)
    request, position, marked = locate(requests, slots, positions, index)
    row = logits + index * stride
    note = notes + index * NOTES * SPLITS
    splits = tl.where(marked, tl.cdiv(size, BLOCK), 0)
    lanes = tl.arange(0, SPLITS)
    tops, top, scores = _overview(note, splits, SPLITS)
    if top > -INF:
        tokens = tl.load(note + TOKEN * SPLITS + lanes, mask=lanes < splits, other=0).to(tl.int32)
        levels = tl.load(note + LEVEL * SPLITS + lanes, mask=lanes < splits, other=-INF)
        top_p = _float(request + TOP_P)
        top_k = tl.load(request + TOP_K)
        top_k = tl.where(top_k > 0, top_k, size)
        floor = tl.maximum(top + _float(request + LOG_MIN_P), -3.4e38)
        subkey = subkeys + _state(request, position, columns, BLOCK)

        # Top-p counts from the mass that min-p and top-k keep. That lies between `least` and
        # `most`, the masses over `high` and over `low`; we narrow them only while it matters.
        masses = tl.load(note + MASS * SPLITS + lanes, mask=lanes < splits, other=0.0)
        most = tl.sum(masses * tl.exp(tops - top))
        if (top_p < 1) & (floor > -3.4e38):
            _, most = _measure(row, request, size, tops, floor, -1, floor, BLOCK, SPLITS)
        least = tl.where(top_k < size, 1.0, most)
        low = tl.cast(-INF, tl.float32)
        high = top
        stride_down = tl.cast(2.0, tl.float32)

        level = floor
        last = -1
        split = 0
        searching = marked
        while searching:
            split = tl.argmax(scores, axis=0)
            token = tl.max(tl.where(lanes == split, tokens, -1))
            logit = tl.max(tl.where(lanes == split, levels, -INF))
            if _above(logit, token, level, last, floor):
                level = logit
                last = token
                searching = not marked
                if (top_p < 1) | (top_k < size):
                    count, above = _measure(
                        row, request, size, tops, level, last, floor, BLOCK, SPLITS
                    )
                    open_question = (top_p < 1) & (count < top_k)
                    while open_question & (above >= top_p * least) & (above < top_p * most):
                        pivot = tl.maximum(0.5 * low + 0.5 * high, high - stride_down)
                        over, mass = _measure(
                            row, request, size, tops, pivot, size, floor, BLOCK, SPLITS
                        )
                        settled = (pivot <= low) | (pivot >= high) | (over == top_k)
                        most = tl.where(over >= top_k, mass, most)
                        least = tl.where(settled, most, tl.where(over < top_k, mass, least))
                        low = tl.where(over >= top_k, pivot, low)
                        high = tl.where(over < top_k, pivot, high)
                        stride_down *= 2
                    beyond_top_p = (top_p < 1) & (above > 0) & (above >= top_p * most)
                    searching = (count >= top_k) | beyond_top_p
            else:  # this split's winner is out: hold its race again among the tokens still in
                ids = split * BLOCK + tl.arange(0, BLOCK)
                rest = _scaled(row, request, ids, size)
                rest = tl.where(_above(rest, ids, level, last, floor), rest, -INF)
                score, winner, its_logit = _race(
                    rest, top, split * BLOCK, request, position, subkey, columns, BLOCK
                )
                scores = tl.where(lanes == split, score, scores)
                tokens = tl.where(lanes == split, winner, tokens)
                levels = tl.where(lanes == split, its_logit, levels)
            scores = tl.where(tops >= level, scores, -INF)
            # A logit rounded another way than in `scan` must not keep the loop alive.
            searching = searching & (tl.max(scores) > -INF)
        tl.debug_barrier()
        split = tl.maximum(last, 0) // BLOCK
        tl.store(note + SCORE * SPLITS + split, INF, mask=last >= 0)
        tl.store(note + TOKEN * SPLITS + split, tl.cast(last, tl.float32), mask=last >= 0)


@triton.jit(do_not_specialize_on_alignment=["slots", "positions"])
def write_kernel(
    logits: tl.tensor,
    requests: tl.tensor,
    slots: tl.tensor,
    positions: tl.tensor,
    notes: tl.tensor,
    stride: tl.int32,
    size: tl.int32,
    BLOCK: tl.constexpr,
    SPLITS: tl.constexpr,
) -> None:
    """Leave only each row's winner finite. Grid: (rows, splits)."""
    row = tl.program_id(0).to(tl.int64)
    _, _, marked = locate(requests, slots, positions, row)
    note = notes + row * NOTES * SPLITS
    _, top, scores = _overview(note, tl.where(marked, tl.num_programs(1), 0), SPLITS)
    if top > -INF:
        winner = tl.load(note + TOKEN * SPLITS + tl.argmax(scores, axis=0)).to(tl.int32)
        token = tl.program_id(1) * BLOCK + tl.arange(0, BLOCK)
        value = tl.where(token == winner, 0.0, -INF)
        tl.store(logits + row * stride + token, value, mask=token < size)


def sample(
    logits: torch.Tensor,
    requests: torch.Tensor,
    slots: torch.Tensor,
    positions: torch.Tensor,
    subkeys: torch.Tensor,
    any_cuts: bool = True,
) -> None:
    """As the reference, on device tensors; `requests` and `subkeys` are viewed as int32."""
    rows, size = logits.shape
    splits = triton.cdiv(size, LAUNCH["BLOCK"])
    launch = {**LAUNCH, "SPLITS": triton.next_power_of_2(splits)}
    notes = logits.new_empty((rows, NOTES.value, launch["SPLITS"]))
    batch = logits, requests, slots, positions, notes, logits.stride(0), size
    scan_kernel[rows, splits](*batch, subkeys, subkeys.shape[1], **launch)
    if any_cuts:
        cut_kernel[(rows,)](*batch, subkeys, subkeys.shape[1], **launch | CUT_LAUNCH)
    write_kernel[rows, splits](*batch, **launch)
