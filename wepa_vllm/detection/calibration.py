"""Winning back the slack in p = 1/E by importance sampling.

E is the density, against unrelated noise, of noise with an alignment planted as the prior
describes. Draw N such keys and let E_i be their evidence. Then

    p = (1/E + sum of 1/E_i over the i with E_i >= E) / (N + 1)

is a valid p-value for every N, with no confidence margin: giving the real key its own term makes
it exchangeable with the draws under a change of measure (`docs/how-it-works.md` has the proof).
Each term may be replaced by an upper bound, and so may p by 1/E.
"""

import math
from dataclasses import dataclass

import numpy as np

from wepa_kernels.layout import F64, I64, JUMP_DECAY, JUMP_EVERY, Alignments
from wepa_vllm.automaton import Automaton
from wepa_vllm.detection import prior
from wepa_vllm.detection.backend import Backend

DRAWS = 255
_CERTAIN = math.log(2000)  # a planted alignment this far above E needs no forward pass
_LEVEL_BYTES = 2**23


@dataclass(frozen=True)
class Planted:
    rows: I64
    states: I64
    levels: I64
    log_weight: float  # of this alignment alone, which is a lower bound on log E_i


def _choose(chances: F64, rng: np.random.Generator) -> I64:
    """One index for each row of chances; its length where the row's missing mass was hit."""
    return (np.cumsum(chances, axis=-1) <= rng.random((*chances.shape[:-1], 1))).sum(axis=-1)


def plant(automaton: Automaton, text: Alignments, rng: np.random.Generator) -> Planted | None:
    """One alignment from the prior, with its noise. None stands for the mass that the prior
    loses, as by running off a line; such a draw adds nothing to p."""
    length = len(text.rows)
    starts, ends = text.starts.astype(np.float64), prior.end_chances(length)
    begin, regime = divmod(int(_choose(starts.ravel() * automaton.states, rng)), starts.shape[1])
    end = int(_choose(ends, rng))
    if not begin <= end < length:
        return None
    later = np.arange(begin + 1, end + 1)
    moves = _choose(text.moves[later, :, regime].astype(np.float64), rng)
    may_jump, chance = later % JUMP_EVERY == 0, float(text.jumps[regime])
    jumped = may_jump & (rng.random(len(later)) < chance)
    gaps = jumped * rng.geometric(1 - JUMP_DECAY, len(later))
    start = rng.integers(automaton.states)
    first, room, _ = text.lines[0, int(start >= text.lines[0, 1, 0])]
    states = start + np.cumsum([0, *(moves + gaps)])
    if (moves == text.moves.shape[1]).any() or states[-1] >= first + room:
        return None

    matched = np.array([True, *(moves > 0)])
    tokens = np.arange(begin, end + 1)[matched]
    ratios = text.ratios[tokens, :, regime].astype(np.float64)
    levels = _choose(ratios * prior.level_chances(np.ones(1), automaton.kernel_bits), rng)
    if (levels == ratios.shape[1]).any():
        return None
    factors = (
        [starts[begin, regime], ends[end]],
        text.moves[later, moves, regime],
        np.where(
            jumped, chance * (1 - JUMP_DECAY) * JUMP_DECAY ** (gaps - 1), 1 - chance * may_jump
        ),
        ratios[np.arange(len(tokens)), levels],
    )
    log_weight = float(np.log(np.concatenate(factors)).sum())
    return Planted(text.rows[tokens], states[matched] % automaton.states, levels, log_weight)


def calibrate(
    backend: Backend, automaton: Automaton, tokens: I64, expected: prior.Expectation, log_e: float
) -> float:
    """log p for a text whose evidence under `key` is `log_e`."""
    distinct, rows = np.unique(tokens, return_inverse=True)
    text = prior.alignments(automaton, [expected], rows)
    # Repeatable, yet independent of the key's noise.
    seed = automaton.derive("calibration", tokens.astype("<i8").tobytes(), 16)
    rng = np.random.default_rng(int.from_bytes(seed, "little"))
    draws = [draw for _ in range(DRAWS) if (draw := plant(automaton, text, rng))]

    total = 1 + sum(
        math.exp(log_e - d.log_weight) for d in draws if d.log_weight > log_e + _CERTAIN
    )
    unsure = [draw for draw in draws if draw.log_weight <= log_e + _CERTAIN]
    at_once = max(1, _LEVEL_BYTES // (len(distinct) * automaton.states))
    for first in range(0, len(unsure), at_once):
        some = unsure[first : first + at_once]
        subkeys = rng.integers(2**32, size=(len(some), 4, automaton.states), dtype=np.uint32)
        # Under a random key any ids will do, and consecutive ones share their Philox blocks.
        levels = backend.levels(subkeys, np.arange(len(distinct)), automaton.kernel_bits)
        for noise, draw in zip(levels, some, strict=True):
            noise[draw.rows, draw.states] = draw.levels
        excess = prior.log_evidence(backend.forward(levels, text)) - log_e
        total += np.exp(-np.maximum(excess[excess >= -1e-3], 0)).sum()  # near ties count against us
    return math.log(total / (DRAWS + 1)) - log_e
