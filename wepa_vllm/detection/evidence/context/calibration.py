"""Calibrating the evidence of one window.

The best lane is calibrated by itself, and its p is multiplied by the number of lanes. All cells of
a lane have noise of their own, so their levels can be drawn with no key.
"""

import math

import numpy as np

from wepa_kernels.interface import ContextLikelihood
from wepa_vllm.automata.base import Automaton
from wepa_vllm.detection.evidence import importance
from wepa_vllm.detection.evidence.context.prior import Prior
from wepa_vllm.detection.expectation import components


def calibrate(
    kernels: ContextLikelihood, key: Automaton, expected: Prior, best_lane_log_e: float, lanes: int
) -> float:
    """The calibrated log p of a window."""
    from wepa_kernels.cpu.context_proposals import propose

    text = expected.passages
    rng = importance.generator(key, expected.racers[:, 0])
    races = np.asarray(expected.weights.any(axis=1))
    levels = propose(text, components.of_races().cumulative, races, importance.DRAWS, rng)
    log_es = kernels.log_evidence(kernels.ratios(levels, text), text)
    return importance.log_p(best_lane_log_e, log_es, log_es.__getitem__) + math.log(lanes)
