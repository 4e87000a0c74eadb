"""The search for the order of a text's pieces. `reference.chains` says what each function gives."""

import math

import numpy as np

from wepa_kernels.cpu.runtime import inlined, kernel, summing_kernel
from wepa_kernels.layout import COMPONENTS, F32, F64, I64, JUMP_DECAY, LEVELS, U8
from wepa_kernels.reference.chains import FIRST_GAP, LEAST_RATIO

_NOWHERE = -1  # where a chain's first piece comes from
_ALL_PIECES = -1  # as bits


@summing_kernel
def _ratios(components: F32, chosen: I64, mixtures: F32) -> F32:
    ratios = np.zeros((len(chosen), LEVELS), np.float32)
    for token in range(len(chosen)):
        row = ratios[token]
        for index in range(COMPONENTS):
            component = components[chosen[token, index]]
            weight = mixtures[token, index]
            for level in range(LEVELS):
                row[level] += weight * component[level]
    return ratios


def log_ratios(components: F32, chosen: I64, mixtures: F32) -> F32:
    ratios = _ratios(components, chosen, np.ascontiguousarray(mixtures))
    return np.log(ratios + np.float32(LEAST_RATIO))


@inlined
def _roll(levels: U8, shift: int, out: U8) -> None:
    """Copy a row of levels so that it begins with state `shift`."""
    shift %= len(levels)
    from_shift = levels[shift:]
    wrapped = out[len(from_shift) :]
    for state in range(len(from_shift)):
        out[state] = from_shift[state]
    for state in range(shift):
        wrapped[state] = levels[state]


@kernel
def placements(levels: U8, rows: I64, log_ratios: F32, edges: I64) -> F32:
    states = levels.shape[1]
    scores = np.zeros((len(edges) - 1, states), np.float32)
    # Four tokens are added at a time, which spares loads and stores of the scores.
    rolled = np.zeros((4, states), np.uint8)
    levels_0, levels_1, levels_2, levels_3 = rolled[0], rolled[1], rolled[2], rolled[3]
    past_the_end = np.zeros(LEVELS, np.float32)
    for part in range(len(scores)):
        row = scores[part]
        end = edges[part + 1]
        for token in range(edges[part], end, 4):
            for ahead in range(min(4, end - token)):
                _roll(levels[rows[token + ahead]], token + ahead, rolled[ahead])
            table_0 = log_ratios[token]
            table_1 = log_ratios[token + 1] if token + 1 < end else past_the_end
            table_2 = log_ratios[token + 2] if token + 2 < end else past_the_end
            table_3 = log_ratios[token + 3] if token + 3 < end else past_the_end
            for state in range(states):
                first_two = table_0[levels_0[state]] + table_1[levels_1[state]]
                last_two = table_2[levels_2[state]] + table_3[levels_3[state]]
                row[state] += first_two + last_two
    return scores


@inlined
def _links_of(end: int, pieces: I64, lengths: I64, last_piece: I64, came_from: I64) -> I64:
    """Follow the chain that ends in state `end` back to its first piece."""
    chain = np.zeros((lengths[end], 2), np.int64)
    for link in range(len(chain) - 1, -1, -1):
        piece = last_piece[end]
        start = end - (pieces[piece, 1] - pieces[piece, 0])
        end = came_from[end]
        chain[link, 0] = piece
        chain[link, 1] = start - end if link else 0
    return chain


@kernel
def best_chain(scores: F32, pieces: I64, gaps: F64, far: float) -> tuple[float, I64]:
    count, states = scores.shape
    tokens = pieces[-1, 1]
    cost_of_choice = np.log(np.maximum(count - np.arange(count + 1), 1))  # by the links so far
    score_of_none = -cost_of_choice[0]

    # The best chain that ends in each state. One that is worth less than none at all is not kept.
    size = states + 2 * tokens + 1
    best = np.full(size, score_of_none)
    lengths = np.zeros(size, np.int64)
    used_pieces = np.zeros(size, np.int64)  # as bits
    last_piece = np.zeros(size, np.int64)
    came_from = np.full(size, _NOWHERE)

    # The chain that is best to jump from, with its score less the jump's decay so far
    jump_score = -np.inf
    jump_source = _NOWHERE
    for state in range(states + tokens):
        entry = jump_score + far
        source = jump_source
        for index in range(min(len(gaps), state - FIRST_GAP + 1)):
            end = state - FIRST_GAP - index
            if lengths[end] and best[end] + gaps[index] > entry:
                entry = best[end] + gaps[index]
                source = end
        entry -= cost_of_choice[lengths[source]]
        taken = used_pieces[source] if entry > score_of_none else _ALL_PIECES

        for piece in range(count):
            is_linked = not taken >> piece & 1
            place = state - pieces[piece, 0]
            place = place if 0 <= place < states else place % states  # dividing is slow
            score = scores[piece, place] + (entry if is_linked else score_of_none)
            end = state + pieces[piece, 1] - pieces[piece, 0]
            if score > best[end]:
                best[end] = score
                last_piece[end] = piece
                came_from[end] = source if is_linked else _NOWHERE
                used_pieces[end] = (taken if is_linked else 0) | 1 << piece
                lengths[end] = 1 + (lengths[source] if is_linked else 0)

        jump_score += math.log(JUMP_DECAY)
        if best[state] > max(jump_score, score_of_none):
            jump_score = best[state]
            jump_source = state

    end = int(np.argmax(best))
    return best[end], _links_of(end, pieces, lengths, last_piece, came_from)
