"""A miss is told apart from a text in which the mark could hardly have shown."""

from dataclasses import replace

import pytest

from tests.marking import STORY, context_key, entry, key
from wepa_vllm import Detector, Key

ABROAD = {
    "Chinese": "渡轮九点刚过就离开了港口。海鸥一直跟到浮标，然后飞了回去。",  # noqa: RUF001
    "Arabic": "غادرت العبارة الميناء بعد التاسعة. تبعتها النوارس حتى العوامة ثم عادت أدراجها.",
    "Hebrew": "המעבורת יצאה מהנמל קצת אחרי תשע. השחפים ליוו אותה עד המצוף ואז שבו על עקבותיהם.",
}

TEXTS = {
    "": ("too_little_text", ["too_few_tokens"]),
    STORY[:400]: ("too_little_text", ["too_short"]),
    "All work and no play makes Jack a dull boy. " * 100: ("too_little_text", ["too_predictable"]),
    STORY: ("not_found", []),
}


def told(result):
    return result.outcome, [note.code for note in result.notes]


@pytest.mark.parametrize(
    "any_key", [key(0), key(1), context_key()], ids=["ring", "other", "context"]
)
def test_the_outcome_of_a_miss_depends_on_the_text_alone(demo_model, any_key):
    found = Detector(any_key, demo_model).detect(TEXTS)
    assert list(map(told, found)) == list(TEXTS.values())


def test_a_match_is_a_match_however_short(detect, writer):
    assert detect(writer(key(), 16)).outcome == "watermarked"


@pytest.mark.parametrize("language", ABROAD)
def test_two_sentences_are_too_little_though_they_take_many_tokens(demo_model, language):
    (found,) = Detector(context_key(), demo_model).detect([ABROAD[language]])
    assert found.num_tokens > 52
    assert found.outcome == "too_little_text"


def test_a_stricter_alpha_needs_more_text(demo_model):
    (found,) = Detector(context_key(), demo_model).detect([STORY], alpha=1e-12)
    assert told(found) == ("too_little_text", ["too_short"])


def test_a_test_that_could_not_have_succeeded_says_nothing(demo_model):
    long_text = STORY * 2 + STORY.upper()
    (found,) = Detector(key(states=64), demo_model).detect([long_text], "levenshtein", null_keys=99)
    assert told(found) == ("too_little_text", ["too_few_null_keys"])
    of_another_model = Key(replace(entry(), tokenizers=("tk-0123456789abcdef",)))
    (found,) = Detector(of_another_model, demo_model).detect([STORY])
    assert told(found) == ("too_little_text", ["tokenizer_mismatch"])


def test_the_note_names_what_would_help(demo_model):
    detector = Detector(context_key(), model=demo_model)
    ways = {"use_model": False}, {}, {"prompt": "A story."}
    notes = [detector.detect([STORY[:20]], **way)[0].note.partition("so try ")[2] for way in ways]
    pool = "a pool of more texts from the same source"
    assert notes == [f"the model or {pool}", f"the prompt or {pool}", pool]


def test_the_model_knows_when_a_long_text_left_no_choice(demo_model):
    """It is an answer that only repeats its prompt."""
    detector = Detector(context_key(), model=demo_model)
    prompt = f"{STORY}\n\n{STORY}\n\n"
    outcomes = [detector.detect([STORY], **way)[0].outcome for way in ({}, {"prompt": prompt})]
    assert outcomes == ["not_found", "too_little_text"]
