"""A miss is told apart from a text in which the mark could hardly have shown."""

import pytest

from tests.marking import PROSE, context_key, key
from wepa_vllm import Detector

TEXTS = {
    "": "too_little_text",
    "The ferry left the harbour a little after nine. The gulls followed it as far as the buoy, "
    "and then they turned back.": "too_little_text",
    "All work and no play makes Jack a dull boy. " * 100: "too_little_text",
    PROSE[600:1500]: "not_found",
}


@pytest.mark.parametrize(
    "any_key", [key(0), key(1), context_key()], ids=["ring", "other", "context"]
)
def test_the_outcome_of_a_miss_depends_on_the_text_alone(demo_model, any_key):
    found = Detector(any_key, demo_model).detect(TEXTS)
    assert [each.outcome for each in found] == list(TEXTS.values())


def test_a_match_is_a_match_however_short(detect, writer):
    assert detect(writer(key(), 16)).outcome == "watermarked"


def test_the_model_knows_when_a_long_text_left_no_choice(demo_model):
    counting = " ".join(map(str, range(1, 70)))
    detector = Detector(key(), model=demo_model)
    outcomes = [detector.detect([counting], use_model=each)[0].outcome for each in (False, True)]
    assert outcomes == ["not_found", "too_little_text"]
