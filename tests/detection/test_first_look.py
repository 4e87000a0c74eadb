"""The first look spares most unmarked texts the test, and never lowers a p-value."""

import numpy as np
import pytest

from tests.marking import context_key, marked
from wepa_vllm import Detector
from wepa_vllm.detection.evidence import kinds

OWN = [marked(context_key(), 40, nonce, choices=3) for nonce in range(100)]
OTHERS = [marked(context_key(1), 40, nonce, choices=3) for nonce in range(100)]


def p_values(texts):
    return np.array([each.p_value for each in Detector(context_key()).detect(texts)])


@pytest.fixture
def without_it(monkeypatch):
    def run(texts):
        with monkeypatch.context() as patch:
            patch.setattr(kinds, "HOPELESS_E", 0)
            return p_values(texts)

    return run


def test_it_drops_unmarked_texts_and_only_raises_p(without_it):
    looked, full = p_values(OTHERS), without_it(OTHERS)
    assert ((looked == full) | (looked == 1)).all()
    assert (looked > full).any()


def test_it_keeps_the_matches(without_it):
    looked, full = p_values(OWN), without_it(OWN)
    assert 30 < (full <= 1e-3).sum() < 100
    assert (looked <= 1e-3).sum() >= (full <= 1e-3).sum() - 1


def test_it_keeps_very_short_texts_of_rare_tokens(without_it):
    texts = [marked(context_key(), 9, nonce, choices=300) for nonce in range(30)]
    assert (p_values(texts) <= 1e-3).sum() == (without_it(texts) <= 1e-3).sum() > 10
