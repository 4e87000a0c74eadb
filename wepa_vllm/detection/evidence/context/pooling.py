"""Multiplying the evidence of texts that are known to be apart.

Each has a lane of its own and its own count of contexts, but they share phrases, and so noise. So
they claim their noise from one stock, one after another.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from wepa_vllm.automata.base import Automaton
from wepa_vllm.detection.common.backend import Backend
from wepa_vllm.detection.common.control import Control
from wepa_vllm.detection.evidence.context import calibration
from wepa_vllm.detection.evidence.context.claiming import claimed, new_claims
from wepa_vllm.detection.evidence.context.compositions import IN_A_POOL
from wepa_vllm.detection.evidence.context.scoring import Rule, combination, log_evidence
from wepa_vllm.detection.evidence.interface import PoolScore
from wepa_vllm.detection.text.candidates import Candidate

_CALIBRATED_TOKENS = 2**14  # calibration needs all the priors at once


def score(
    rule: Rule,
    backend: Backend,
    keys: Sequence[Automaton],
    texts: Sequence[Candidate],
    control: Control,
) -> list[PoolScore]:
    """The texts' evidence together, under each of `keys`, which have one shape."""
    kernels = backend.kernels.context_likelihood
    together = combination(IN_A_POOL, any(text.view for text in texts), False)
    log_products = np.zeros((len(keys), *together.shares.shape))
    is_calibrated = sum(len(text.tokens) for text in texts) <= _CALIBRATED_TOKENS
    kept = []
    claims = new_claims()
    for text in texts:
        for _, offered in rule.priors(keys[0].shape, text.passing_copy(), IN_A_POOL):
            expected = claimed(offered, claims)
            for key, log_product in zip(keys, log_products, strict=True):
                control.checkpoint()
                noise = rule.noise(backend.kernels, key, expected)
                log_product += together.log_factors(log_evidence(kernels, noise, expected))
            if is_calibrated:
                kept.append(expected)
        control.advance(len(text.tokens))

    scores = []
    for key, log_e in zip(keys, together.log_e(log_products).tolist(), strict=True):
        arguments = key, kept, together, noise.levels.shape[1], log_e, control.checkpoint
        calibrate = partial(calibration.calibrate, kernels, *arguments) if kept else None
        scores.append(PoolScore(log_e, calibrate))
    return scores
