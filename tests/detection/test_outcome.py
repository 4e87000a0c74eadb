"""A miss is told apart from a text in which the mark could hardly have shown."""

from dataclasses import replace

import pytest

from tests.marking import PROSE, STORY, context_key, entry, key
from wepa_vllm import Detector, Key
from wepa_vllm.key import entry_of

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


def advice(result):
    return next(note.text for note in result.notes if "so try" in note.text).partition("try ")[2]


def test_the_note_names_what_would_help_and_was_not_tried(demo_model):
    detector = Detector(context_key(), model=demo_model)
    dull = "one two three " * 8
    ways = {"use_model": False}, {}, {"prompt": "one two three " * 4}
    notes = [advice(detector.detect([dull], **way)[0]) for way in ways]
    pool = "a pool of more texts from the same source"
    assert notes == [f"testing it with the model or {pool}", f"giving the prompt or {pool}", pool]
    assert advice(detector.detect([STORY[:20]], use_model=False)[0]) == pool
    without_one = Detector(context_key(), demo_model)
    assert advice(without_one.detect([dull], use_model=True)[0]) == pool
    assert (
        advice(without_one.pool([dull]))
        == "testing it with the model or more texts from the same source"
    )
    assert (
        advice(Detector(key(), demo_model).pool([dull]))
        == "testing it with the model or a longer text"
    )


POSTS = STORY.split(". ")


def test_a_ring_does_not_spoil_a_pools_miss(demo_model):
    assert Detector(key(), demo_model).pool(POSTS).outcome == "too_little_text"
    posts = [*POSTS, *PROSE[:9000].split(". ")]
    found = Detector([key(), context_key()], demo_model).pool([post[:120] for post in posts])
    assert told(found) == ("not_found", ["pooled", "weak_for_some_keys"])
    assert (key().id in found.note, context_key().id in found.note) == (True, False)


def test_an_old_key_of_another_tokenizer_does_not_spoil_a_miss(demo_model):
    old = Key(replace(entry(), tokenizers=("tk-0123456789abcdef",)))
    detector = Detector([old, context_key()], demo_model)
    long_text, short_text = detector.detect([f"{STORY} {PROSE[:900]}", STORY[:200]])
    assert told(long_text) == ("not_found", ["weak_for_some_keys", "tokenizer_mismatch"])
    assert old.id in long_text.notes[0].text
    assert told(short_text) == ("too_little_text", ["too_short", "tokenizer_mismatch"])


def test_a_revoked_key_does_not_vouch_for_a_miss(demo_model):
    revoked = Key(replace(entry_of(context_key()), revoked="2026-01-01T00:00:00Z"))
    posts = [post[:120] for post in (*POSTS, *PROSE[:9000].split(". "))]
    detector = Detector([key(), revoked], demo_model)
    assert detector.pool(posts, keys=[key().id, revoked.id]).outcome == "too_little_text"
    assert detector.pool(posts, keys=[revoked.id]).outcome == "not_found"


def test_a_note_names_a_few_of_many_weak_keys(demo_model):
    hard = [key(seed, 64, 1, 1) for seed in range(8)]
    (found,) = Detector([*hard, context_key()], demo_model).detect([f"{STORY} {PROSE[:1500]}"])
    assert (found.note.count("(ring)"), "and others" in found.note) == (5, True)


def test_the_smallest_alpha_is_no_error(demo_model):
    detector = Detector([key(), context_key()], demo_model)
    found = [detector.pool(POSTS, alpha=5e-324), *detector.detect([STORY], alpha=5e-324)]
    assert [each.outcome for each in found] == ["too_little_text"] * 2


def test_the_model_knows_when_a_long_text_left_no_choice(demo_model):
    """It is an answer that only repeats its prompt."""
    detector = Detector(context_key(), model=demo_model)
    prompt = f"{STORY}\n\n{STORY}\n\n"
    outcomes = [detector.detect([STORY], **way)[0].outcome for way in ({}, {"prompt": prompt})]
    assert outcomes == ["not_found", "too_little_text"]
