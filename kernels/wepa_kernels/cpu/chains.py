"""Laying the pieces of a text end to end on a ring of degree 1, in the order that fits it best.

This is a search, and its scores are no evidence: what it finds still has to be tested.
"""

import math

import numpy as np

from wepa_kernels.cpu.runtime import inlined, kernel, summing_kernel
from wepa_kernels.layout import COMPONENTS, F32, F64, I64, JUMP_DECAY, LEVELS, U8

MAX_PIECES = 63  # a chain keeps those that it has used as the bits of a word
FIRST_GAP = -1  # a word may take one token fewer, or more, at the start of a line


@summing_kernel
def _ratios(components: F32, chosen: I64, mixtures: F32) -> F32:
    ratios = np.zeros((len(chosen), LEVELS), np.float32)
    for token in range(len(chosen)):
        row = ratios[token]
        for index in range(COMPONENTS):
            component, weight = components[chosen[token, index]], mixtures[token, index]
            for level in range(LEVELS):
                row[level] += weight * component[level]
    return ratios


def log_ratios(components: F32, chosen: I64, mixtures: F32) -> F32:
    """[tokens, LEVELS] under one regime, whose `mixtures` are [tokens, COMPONENTS]."""
    return np.log(_ratios(components, chosen, np.ascontiguousarray(mixtures)) + np.float32(1e-9))


@inlined
def _unroll(levels: U8, shift: int, out: U8) -> None:
    shift %= len(levels)
    tail, head, rest = levels[shift:], out[: len(levels) - shift], out[len(levels) - shift :]
    for state in range(len(tail)):
        head[state] = tail[state]
    for state in range(shift):
        rest[state] = levels[state]


@kernel
def placements(levels: U8, rows: I64, log_ratios: F32, edges: I64) -> F32:
    """[parts, states]: the log ratio of the tokens from each edge to the next, where the first
    token of the whole text would meet each state and none was edited."""
    scores = np.zeros((len(edges) - 1, levels.shape[1]), np.float32)
    noise, nothing = np.zeros((4, levels.shape[1]), np.uint8), np.zeros(LEVELS, np.float32)
    a, b, c, d = noise[0], noise[1], noise[2], noise[3]
    for part in range(len(scores)):
        row, end = scores[part], edges[part + 1]
        for token in range(edges[part], end, 4):  # four at a time spares loads and stores
            for lane in range(min(4, end - token)):
                _unroll(levels[rows[token + lane]], token + lane, noise[lane])
            first = log_ratios[token]
            second = log_ratios[token + 1] if token + 1 < end else nothing
            third = log_ratios[token + 2] if token + 2 < end else nothing
            fourth = log_ratios[token + 3] if token + 3 < end else nothing
            for state in range(len(row)):
                row[state] += (first[a[state]] + second[b[state]]) + (
                    third[c[state]] + fourth[d[state]]
                )
    return scores


@kernel
def best_chain(scores: F32, pieces: I64, gaps: F64, far: float) -> tuple[float, I64]:
    """The best score, and its chain as [links, 2]: a piece, and the states skipped before it.

    `scores` is [pieces, states], from `placements`; `pieces` is [pieces, 2], their tokens. A link
    pays for its choice among the pieces that are left, and for its gap: `gaps` holds the log
    chances from FIRST_GAP on, and `far` that of a long jump. Only the best chain into each state
    goes on.
    """
    count, states = scores.shape
    size = states + 2 * pieces[-1, 1] + 1
    choice = np.log(np.maximum(count - np.arange(count + 1), 1))
    # A chain that is worth less than none at all is not kept, so most states have none.
    best, used = np.full(size, -choice[0]), np.zeros(size, np.int64)
    links, last, came_from = np.zeros(size, np.int64), np.zeros(size, np.int64), np.full(size, -1)
    jumped, jumped_from, decay = -np.inf, -1, math.log(JUMP_DECAY)
    for state in range(size - pieces[-1, 1] - 1):
        entry, source = jumped + far, jumped_from
        for index in range(min(len(gaps), state - FIRST_GAP + 1)):
            end = state - FIRST_GAP - index
            if links[end] and best[end] + gaps[index] > entry:
                entry, source = best[end] + gaps[index], end
        entry -= choice[links[source]]
        taken = used[source] if entry > -choice[0] else -1
        for piece in range(count):
            linked = not taken >> piece & 1
            place = state - pieces[piece, 0]
            place = place if 0 <= place < states else place % states
            score = scores[piece, place] + (entry if linked else -choice[0])
            end = state + pieces[piece, 1] - pieces[piece, 0]
            if score > best[end]:
                best[end], last[end], came_from[end] = score, piece, source if linked else -1
                used[end] = (taken if linked else 0) | 1 << piece
                links[end] = 1 + (links[source] if linked else 0)
        jumped += decay
        if best[state] > max(jumped, -choice[0]):
            jumped, jumped_from = best[state], state

    end = int(np.argmax(best))
    score, chain = best[end], np.zeros((links[end], 2), np.int64)
    for link in range(len(chain) - 1, -1, -1):
        piece = last[end]
        start = end - (pieces[piece, 1] - pieces[piece, 0])
        chain[link, 0], chain[link, 1] = piece, start - came_from[end] if link else 0
        end = came_from[end]
    return score, chain
