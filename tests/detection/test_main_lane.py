"""Under a key with a main lane, most answers need less evidence."""

import numpy as np
import pytest

from tests.detection.validity import accuses, valid
from tests.marking import PROSE, context_key, marked
from wepa_vllm import Detector
from wepa_vllm.detection.evidence import screening
from wepa_vllm.detection.evidence.context.compositions import Lanes, in_a_pool, of_a_text

MAIN = context_key(main_lane=True)
AS_EVEN = context_key()  # the same key, as release 0.2.0 reads it


def nats(found):
    return -found.log10_p_value * np.log(10)


def posts(count, repeats=lambda nonce: 0):
    return [marked(MAIN, 30, nonce, choices=12, repeats=repeats(nonce)) for nonce in range(count)]


def test_an_answer_in_the_main_lane_gains_and_one_in_a_spare_lane_loses():
    assert MAIN.id == AS_EVEN.id
    for repeats, gain in ((0, np.log(0.85 * 4)), (1, np.log(0.05 * 4))):
        texts = [marked(MAIN, 80, nonce, repeats=repeats) for nonce in range(10)]
        main, even = (Detector(each).detect(texts) for each in (MAIN, AS_EVEN))
        assert all(each.p_value < 1e-20 for each in even)
        gains = [nats(one) - nats(other) for one, other in zip(main, even, strict=True)]
        assert np.median(gains) == pytest.approx(gain, abs=0.3)


def test_a_pool_gains_with_each_text_and_a_campaign_pays_only_once():
    main, even = Detector(MAIN), Detector(AS_EVEN)
    assert nats(main.pool(posts(20))) - nats(even.pool(posts(20))) > 20
    campaign = posts(20, repeats=lambda nonce: nonce % 4)
    assert nats(even.pool(campaign)) - nats(main.pool(campaign)) == pytest.approx(1.9, abs=0.3)


def test_the_first_look_loses_no_strong_match_in_any_lane():
    texts = [marked(MAIN, 40, nonce, choices=3, repeats=nonce % 4) for nonce in range(200)]
    alphas = screening.LOOKS_FIRST_UP_TO, screening.LOOKS_FIRST_UP_TO * 1.000001
    looked, full = (
        np.array([e.p_value for e in Detector(MAIN).detect(texts, alpha=a)]) for a in alphas
    )
    assert 20 < (full < 1e-4).sum() < 200
    assert (looked == full)[full < 1e-4].all()


@pytest.mark.usefixtures("no_first_look")
def test_p_is_valid_unless_the_lanes_have_too_much_weight(tokenizer, monkeypatch):
    text = tokenizer.encode(PROSE[600:900]).ids

    def p_values():
        detectors = (Detector(context_key(n, main_lane=True), threads=1) for n in range(600))
        return [each.detect([text])[0].p_value for each in detectors]

    assert valid(p_values())
    mix = of_a_text(Lanes(4, True, 8))
    monkeypatch.setattr(mix, "_lanes", np.ones_like(mix._lanes))
    assert accuses(p_values())


@pytest.mark.parametrize("count", [2, 4, 7])
def test_the_prior_over_the_lanes_has_mass_one(count):
    for mix in (of_a_text(Lanes(count, True, 8)), in_a_pool(Lanes(count, True, 8))):
        assert mix.shares.sum() == pytest.approx(1)
        assert mix.seams(np.ones(3)).lanes.sum(axis=1) == pytest.approx(1)
