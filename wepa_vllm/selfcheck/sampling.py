"""Does this device's sampler choose the reference's tokens, from the right distribution?"""

import math

import numpy as np

from wepa_kernels.reference import sampling as reference
from wepa_vllm.automata.ring import Ring
from wepa_vllm.automata.shapes import RingShape
from wepa_vllm.requests import SamplingRule, SubkeyTable
from wepa_vllm.selfcheck import PUBLIC_KEYS, Mismatch
from wepa_vllm.selfcheck.device import Batch

# The cuts are tight, so that the uncut winner is nearly always out.
RULES = (
    SamplingRule(),
    SamplingRule(0.7, top_p=0.3),
    SamplingRule(top_k=3),
    SamplingRule(1.3, min_p=0.5),
    SamplingRule(2.0, top_k=40, top_p=0.5),
    SamplingRule(1.5, min_p=0.2, top_p=0.6),
    SamplingRule(1.5, min_p=0.05, top_k=5),
    SamplingRule(1.2, min_p=0.02, top_k=100, top_p=0.4),
)
_FAIR_Z = 5.0


def batch(vocabulary: int, rules: tuple[SamplingRule, ...]) -> Batch:
    """Logits with masked tokens, and with the ties that half precision leaves."""
    rng = np.random.default_rng(vocabulary)
    table = SubkeyTable(PUBLIC_KEYS, rows=len(rules))
    table.subkeys[:, -len(rules) :] = rng.integers(2**32, size=(4, len(rules)))  # as if filled
    logits = (rng.normal(0, 32, (len(rules), vocabulary)).round() / 16).astype(np.float32)
    logits[:, 5::11] = -np.inf
    requests = [
        table.request(PUBLIC_KEYS[row % len(PUBLIC_KEYS)], b"%d" % row, rule)
        for row, rule in enumerate(rules)
    ]
    return Batch(logits, np.array(requests), rng.integers(40, size=len(rules)), table.subkeys)


def compare(device: str, vocabulary: int, rounds: int = 1) -> None:
    """Raise Mismatch unless the device chooses the reference's tokens under every kind of cut.

    The runners pass slots of either width, and each is compiled.
    """
    rules = RULES * rounds
    case = batch(vocabulary, rules)
    expected = case.logits.copy()
    reference.sample(expected, case.requests, np.arange(len(rules)), case.positions, case.subkeys)
    for slot_type in (np.int32, np.int64):
        wrong = np.flatnonzero(case.step(device, slot_type)() != expected.argmax(axis=1))
        if len(wrong):
            raise Mismatch(
                f"the sampling kernel on {device} chose another token than the reference, with "
                f"{vocabulary} tokens and {rules[wrong[0]]}"
            )


def distribution(device: str, draws: int) -> float:
    """How many standard deviations a chi-square test finds between the tokens that were drawn,
    each in a state of its own, and the distribution that the cuts leave."""
    key = Ring(bytes(32), RingShape(max(draws, 2)))
    rule = SamplingRule(0.8, top_k=12, top_p=0.9)
    table = SubkeyTable([key])
    row = np.random.default_rng(0).normal(0, 1, 2048).astype(np.float32)
    request = table.request(key, b"", rule)
    case = Batch(
        np.tile(row, (draws, 1)), np.array([request] * draws), np.arange(draws), table.subkeys
    )
    counts = np.bincount(case.step(device)() + 1, minlength=len(row) + 1)[1:]
    expected = draws * reference.distribution(row, request)
    kept = expected > 0
    freedom = int(kept.sum()) - 1
    z = (((counts - expected)[kept] ** 2 / expected[kept]).sum() - freedom) / math.sqrt(2 * freedom)
    if counts[kept].sum() < draws or z > _FAIR_Z:
        raise Mismatch(
            f"the sampling kernel on {device} does not draw from the model's distribution"
        )
    return float(z)
