"""Calibrating the evidence under a ring, with keys in which an alignment is planted.

A draw of a whole ring would be slow. So the starts are split into blocks, the block with the most
evidence is calibrated by itself, and its p is multiplied by the number of blocks.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from wepa_kernels import cpu
from wepa_kernels.layout import F64, I64, Alignments
from wepa_vllm.automata.ring import Ring
from wepa_vllm.automata.shapes import RingShape
from wepa_vllm.detection.common.backend import Backend
from wepa_vllm.detection.evidence import importance
from wepa_vllm.detection.evidence.ring import prior
from wepa_vllm.detection.evidence.ring.noise import noise_for

_BLOCK = 96  # starts
_BYTES = 2**22  # of noise at a time, which then stays in the cache


def in_blocks(shape: RingShape, text: Alignments) -> Alignments:
    """The text with a line for each block of starts, and all of the prior's mass on each.

    A line is long enough for 1.25 times the states that the text would take unedited, and a jump.
    """
    starts = min(_BLOCK, (shape.states + 1) // 2)
    reach = len(text.rows) * (shape.degree + 1) * 5 // 8 + 48
    states = min(shape.states, starts + reach)
    lines = np.array([[(first, states, starts) for first in range(0, shape.states, starts)]])
    return replace(text, starts=text.starts * np.float32(shape.states / starts), lines=lines)


def calibrate(backend: Backend, ring: Ring, tokens: I64, expected: prior.RingPrior) -> float:
    """The calibrated log p of a text."""
    shape = ring.shape
    noise = noise_for(backend, tokens, [expected], shape.kernel_bits)
    blocks = in_blocks(shape, prior.alignments(shape, [expected], noise.rows))
    (masses,) = backend.forward(noise.levels(ring.subkeys[None]), blocks)
    best_log_e = float(prior.log_evidence(masses[:, None], expected).max())

    rng = importance.generator(ring, tokens)
    block = replace(blocks, lines=blocks.lines[:, :1])
    cumulative = expected.components(shape.kernel_bits).cumulative
    draws = cpu.ring_proposals.propose(block, expected.ends, cumulative, importance.DRAWS, rng)
    states = int(block.lines[0, 0, 1])
    at_once = max(1, _BYTES // (noise.bytes_per_state * states))

    def score(selected: NDArray[np.bool_]) -> F64:
        unsure = draws[selected]
        log_es = np.empty(len(unsure))
        for first in range(0, len(unsure), at_once):
            part = slice(first, first + at_once)
            levels = noise.planted_levels(unsure[part], states, rng)
            log_es[part] = prior.log_evidence(backend.forward(levels, block), expected)
        return log_es

    return importance.log_p(best_log_e, draws.log_weights, score) + math.log(len(masses))
