"""Small p-values from end to end, calibration included. The evaluation has 100,000 keys."""

import math

import pytest

from tests.detection.validity import accuses, valid
from tests.marking import PROSE, context_key, key
from wepa_vllm import Detector
from wepa_vllm.detection.evidence import importance


@pytest.mark.parametrize("kind", [context_key, lambda seed: key(seed, 64)], ids=["context", "ring"])
def test_a_factor_of_five_in_the_tail_is_caught(kind, tokenizer, monkeypatch):
    text = tokenizer.encode(PROSE[700:1000]).ids[:40]

    def p_values(seeds):
        return {n: Detector(kind(n), threads=1).detect([text])[0].p_value for n in seeds}

    found = p_values(range(6000))
    assert valid(list(found.values()))

    def too_small(*arguments, real=importance.where_it_matters):
        log_p = real(*arguments)
        return log_p - math.log(5) * (log_p < math.log(0.01))

    monkeypatch.setattr(importance, "where_it_matters", too_small)
    found |= p_values(seed for seed, p in found.items() if p < 0.02)
    assert accuses(list(found.values()))
