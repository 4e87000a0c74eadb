"""Winning back the slack in p = 1/E by importance sampling.

E is the density, against unrelated noise, of noise with an alignment planted as the prior
describes. Draw N such keys and let E_i be their evidence. Then

    p = (1/E + sum of 1/E_i over the i with E_i >= E) / (N + 1)

is a valid p-value for every N, with no confidence margin: giving the real key its own term makes
it exchangeable with the draws under a change of measure (`docs/how-it-works.md` has the proof).
Each term may be replaced by an upper bound.

A draw of a whole ring would be slow. So the starts are split into blocks, the block with the most
evidence is calibrated by itself, and its p is multiplied by the number of blocks.
"""

import math
from dataclasses import replace

import numpy as np

from wepa_kernels.layout import I64, Alignments
from wepa_vllm.automaton import Automaton
from wepa_vllm.detection import prior
from wepa_vllm.detection.backend import Backend
from wepa_vllm.detection.evidence import evidence_for

DRAWS = 255
_BLOCK = 96  # starts
_CERTAIN = math.log(100)  # a planted alignment this far above E needs no forward pass
_BYTES = 2**22  # of noise at a time, which then stays in the cache


def in_blocks(automaton: Automaton, text: Alignments) -> Alignments:
    """With a line for each block of starts, and all of the prior's mass on each."""
    states, size = automaton.states, min(_BLOCK, (automaton.states + 1) // 2)
    reach = min(states, size + len(text.rows) * (automaton.degree + 1) * 5 // 8 + 48)
    lines = np.array([[(first, reach, size) for first in range(0, states, size)]])
    return replace(text, starts=text.starts * np.float32(states / size), lines=lines)


def calibrate(
    backend: Backend, automaton: Automaton, tokens: I64, expected: prior.Expectation
) -> float:
    """log p"""
    from wepa_kernels.cpu.planting import plant

    evidence = evidence_for(backend, tokens, [expected], automaton.kernel_bits)
    blocks = in_blocks(automaton, prior.alignments(automaton, [expected], evidence.rows))
    (masses,) = backend.forward(evidence.levels(automaton.subkeys[None]), blocks)
    log_e = float(prior.log_evidence(masses[:, None], expected).max())

    # Repeatable, yet independent of the key's noise.
    seed = automaton.derive("calibration", tokens.astype("<i8").tobytes(), 16)
    rng = np.random.default_rng(int.from_bytes(seed, "little"))
    block = replace(blocks, lines=blocks.lines[:, :1])
    cumulative = prior.components_for(automaton, expected).cumulative
    draws = plant(block, expected.ends, cumulative, DRAWS, rng)

    certain = draws.log_weights > log_e + _CERTAIN
    total = 1 + np.exp(log_e - draws.log_weights[certain]).sum()
    unsure, states = draws[~certain], int(block.lines[0, 0, 1])
    at_once = max(1, _BYTES // (evidence.bytes_per_state * states))
    for first in range(0, len(unsure), at_once):
        levels = evidence.planted_levels(unsure[first : first + at_once], states, rng)
        excess = prior.log_evidence(backend.forward(levels, block), expected) - log_e
        total += np.exp(-np.maximum(excess[excess >= -1e-3], 0)).sum()  # near ties count against us
    return math.log(total / (DRAWS + 1) * len(masses)) - log_e
