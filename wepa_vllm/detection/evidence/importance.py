"""Calibration: winning back the slack in p = 1/E by importance sampling.

E is the density, against unrelated noise, of noise in which a mark is planted as the prior
describes. Draw N such keys and let E_i be their evidence. Then

    p = (1/E + sum of 1/E_i over the i with E_i >= E) / (N + 1)

is a valid p-value for every N, with no confidence margin: giving the real key its own term makes
it exchangeable with the draws under a change of measure (`docs/proofs.md` has the proof).
Each term may be replaced by an upper bound.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from wepa_kernels.layout import F64, I64
from wepa_vllm.automata.base import Automaton

DRAWS = 255
# Calibration is kept for E in this range, or up to 1/alpha times the margin if that is larger.
LEAST_LOG_E = math.log(6)
_MOST_LOG_E = math.log(1e6)
_MARGIN = 32
_CERTAIN = math.log(100)  # a draw that is known to lie this far above E need not be scored
_TIE = 1e-3  # nats; a draw that rounding may have put below E counts against us


def generator(automaton: Automaton, tokens: I64) -> np.random.Generator:
    """Random numbers that are the same for each test of a text, yet independent of the noise."""
    seed = automaton.derive("calibration", tokens.astype("<i8").tobytes(), 16)
    return np.random.default_rng(int.from_bytes(seed, "little"))


def log_p(log_e: float, lower_bounds: F64, score: Callable[[NDArray[np.bool_]], F64]) -> float:
    """The formula above, from DRAWS draws.

    `lower_bounds` has a bound on log E_i for each draw; one that the prior lost may be left out.
    `score` gives log E_i for the draws that its argument selects.
    """
    certain = lower_bounds > log_e + _CERTAIN
    excess = np.concatenate([lower_bounds[certain], score(~certain)]) - log_e
    terms = np.exp(-np.maximum(excess[excess >= -_TIE], 0))  # each is E / E_i
    return math.log((1 + terms.sum()) / (DRAWS + 1)) - log_e


def where_it_matters(
    log_e: float, log_weight: float, alpha: float, calibrate: Callable[[], float] | None
) -> float:
    """The log p of some evidence. `calibrate` gives its calibrated log p, and is slow.

    Outside the calibrated range p is 1/E. Inside, it is bounded by the p at the range's lower
    end, and pays for the chance that E passes the upper end. A test with little weight needs more
    evidence, so its range lies higher.
    """
    least = LEAST_LOG_E - log_weight
    most = max(_MOST_LOG_E, math.log(_MARGIN) - math.log(alpha)) - log_weight
    if calibrate is None or not least <= log_e < most:
        return min(0.0, -log_e)
    return min(-least, float(np.logaddexp(calibrate(), -most)))
