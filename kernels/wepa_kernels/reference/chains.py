"""Laying the pieces of a text end to end on a ring of degree 1, in the order that fits it best.

A chain is a sequence of pieces, each at some place on the ring. This is a search, and its scores
are no evidence: what it finds still has to be tested.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from wepa_kernels.layout import F32, F64, I64, JUMP_DECAY, U8

MAX_PIECES = 63  # the fast version keeps a chain's pieces as the bits of a word
FIRST_GAP = -1  # a word may take one token fewer, or more, at the start of a line
LEAST_RATIO = 1e-9  # keeps logarithms finite


def log_ratios(components: F32, chosen: I64, mixtures: F32) -> F32:
    """[tokens, LEVELS] under one regime, whose `mixtures` are [tokens, COMPONENTS]."""
    return np.log(np.einsum("tc,tcl->tl", mixtures, components[chosen]) + LEAST_RATIO)


def placements(levels: U8, rows: I64, log_ratios: F32, edges: I64) -> F32:
    """[parts, states]: the summed log ratio of the tokens from each edge to the next.

    Column s is for the text laid unedited on the ring with its very first token in state s.
    """
    by_token = np.array(
        [np.roll(log_ratios[token, levels[row]], -token) for token, row in enumerate(rows)]
    )
    return np.array([by_token[begin:end].sum(axis=0) for begin, end in pairwise(edges)])


@dataclass(frozen=True)
class _Chain:
    score: float
    links: list[tuple[int, int]]  # a piece, and the states skipped before it


def best_chain(scores: F32, pieces: I64, gaps: F64, far: float) -> tuple[float, I64]:
    """The best score, and its chain as [links, 2]: a piece, and the states skipped before it.

    `scores` is [pieces, states], from `placements`; `pieces` is [pieces, 2], their tokens. A link
    pays for its choice among the pieces that are left, and for its gap: `gaps` holds the log
    chances from FIRST_GAP on, and `far` that of a long jump. The search is greedy: only the best
    chain that ends in each state goes on, and only the best way into each state is taken.
    """
    count, states = scores.shape
    none = _Chain(-math.log(count), [])  # it has paid for the choice of a first piece
    ending_at: dict[int, _Chain] = {}

    for state in range(states + pieces[-1, 1]):
        ways = [
            (chain.score + far + (state - 1 - end) * math.log(JUMP_DECAY), end)
            for end, chain in ending_at.items()
            if end < state
        ]
        for gap, log_chance in enumerate(gaps, FIRST_GAP):
            if state - gap in ending_at:
                ways.append((ending_at[state - gap].score + log_chance, state - gap))
        before = none
        skipped = 0
        if ways:
            score, end = max(ways)
            links = ending_at[end].links
            before = _Chain(score - math.log(max(count - len(links), 1)), links)
            skipped = state - end

        for piece, (first, last) in enumerate(pieces.tolist()):
            gain = float(scores[piece, (state - first) % states])
            is_unused = all(piece != used for used, _ in before.links)
            if is_unused and before.score > none.score:
                longer = _Chain(before.score + gain, [*before.links, (piece, skipped)])
            else:
                longer = _Chain(none.score + gain, [(piece, 0)])
            end = state + last - first
            if longer.score > ending_at.get(end, none).score:
                ending_at[end] = longer

    best = max(ending_at.values(), key=lambda chain: chain.score, default=none)
    return best.score, np.array(best.links, np.int64).reshape(-1, 2)
