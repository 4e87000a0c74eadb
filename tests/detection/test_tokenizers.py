"""Tokenizers as they were published, and several of them in one detector."""

import pickle
import shutil
from dataclasses import replace
from importlib.resources import files
from itertools import permutations

import numpy as np
import pytest

from tests.detection.validity import accuses, valid
from tests.marking import PROSE, STORY, context_key, key, marked
from wepa_vllm import Detector, Key
from wepa_vllm.detection.common.options import Options
from wepa_vllm.detection.evidence import weights
from wepa_vllm.detection.text.tokenizer import TextTokenizer
from wepa_vllm.key import entry_of

KEY = context_key()
LIST = "Steps:\n\n1. Measure it.\n\n2. Compare it."


@pytest.fixture(scope="module")
def sentencepiece(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sentencepiece")
    shutil.copy(files("mistral_common") / "data/tokenizer.model.v1", folder / "tokenizer.model")
    return folder


@pytest.fixture(scope="module")
def written(sentencepiece):
    """A marked text under the SentencePiece tokenizer."""
    tokenizer = TextTokenizer(sentencepiece)
    words = [tokenizer.ids(word) for word in sorted(set(PROSE.split())) if word.isalpha()]
    return tokenizer.decode(marked(KEY, 80, pool=[ids[0] for ids in words if len(ids) == 1]))


def used_with(any_key, *sources):
    fingerprints = tuple(TextTokenizer(each).fingerprint for each in sources)
    return Key(replace(entry_of(any_key), tokenizers=fingerprints))


def test_a_tokenizer_that_transformers_rebuilt_gives_way_to_the_published_file(
    demo_model, tokenizer
):
    from transformers import AutoTokenizer

    rebuilt = AutoTokenizer.from_pretrained(demo_model)
    rebuilt.add_tokens(["<extra>"])
    published = tokenizer.encode(LIST).ids
    assert rebuilt.encode(LIST) != published
    ours = pickle.loads(pickle.dumps(TextTokenizer(rebuilt)))
    assert (ours.ids(LIST), ours.ids("<extra>")) == (published, rebuilt.encode("<extra>"))
    assert ours.gives_back(LIST, [5, *published, 2])
    assert not ours.gives_back(LIST, rebuilt.encode(LIST))


def test_a_folder_with_only_sentencepieces_file_works(sentencepiece, written):
    (found,) = Detector(KEY, sentencepiece).detect([f"{PROSE[:600]} {written}"])
    assert (found.watermarked, found.spans[0].end, found.tokenizer) == (
        True,
        601 + len(written),
        None,
    )


def test_the_tokenizer_that_matched_is_named_and_alpha_is_shared(
    demo_model, sentencepiece, written, writer
):
    texts = [writer(KEY, 80), written, PROSE[:900]]
    found = Detector(KEY, [demo_model, sentencepiece]).detect(texts)
    assert [each.tokenizer for each in found] == [str(demo_model), str(sentencepiece), None]
    (alone,) = Detector(KEY, sentencepiece).detect([written])
    assert (found[1].p_value, found[1].spans) == (
        pytest.approx(2 * alone.p_value, rel=1e-6, abs=0),
        alone.spans,
    )
    pooled = Detector(KEY, [demo_model, sentencepiece]).pool([written, PROSE[:900], [5] * 9])
    assert pooled.tokenizer == str(sentencepiece)


def test_pairs_that_the_key_file_rules_out_cost_nothing(demo_model, sentencepiece, written):
    keys = [used_with(KEY, sentencepiece), used_with(key(), demo_model)]
    (found,) = Detector(keys, [demo_model, sentencepiece]).detect([written])
    (alone,) = Detector(KEY, sentencepiece).detect([written])
    assert found.p_value == pytest.approx(2 * alone.p_value, rel=1e-6, abs=0)
    assert (
        Detector(keys[0], [demo_model, sentencepiece]).detect([written])[0].p_value == alone.p_value
    )


def test_token_ids_count_in_a_pool_whichever_tokenizer_comes_first(demo_model, sentencepiece):
    detector = Detector(used_with(KEY, demo_model), [sentencepiece, demo_model])
    ids = [marked(KEY, 25, nonce, choices=3) for nonce in range(20)]
    assert detector.pool(ids).p_value < 1e-15
    mixed = detector.pool([*STORY.split(". ")[:5], *ids])
    assert (mixed.p_value < 1e-10, mixed.tokenizer) == (True, str(demo_model))


def test_a_tokenizer_that_the_key_file_rules_out_changes_no_miss(demo_model, sentencepiece):
    def told(found):
        return found.outcome, [note.code for note in found.notes]

    posts = PROSE[:9000].split(". ")
    for own, other in permutations([demo_model, sentencepiece]):
        alone = Detector(used_with(KEY, own), own)
        starts = [STORY[:length] for length in range(300, 1100, 20)]
        expected = list(map(told, alone.detect(starts)))
        assert {outcome for outcome, _ in expected} == {"too_little_text", "not_found"}
        for both in permutations([own, other]):
            detector = Detector(used_with(KEY, own), list(both))
            assert list(map(told, detector.detect(starts))) == expected
            assert told(detector.pool(posts)) == ("not_found", ["pooled"])


def test_a_pool_of_token_ids_has_no_tokenizer_to_mismatch(demo_model, sentencepiece):
    ids = np.random.default_rng(0).integers(2000, 3000, (60, 25)).tolist()
    found = Detector(used_with(KEY, sentencepiece), demo_model).pool(ids)
    assert (found.outcome, [note.code for note in found.notes]) == ("not_found", ["pooled"])


def test_a_miss_names_a_tokenizer_that_was_not_tried(demo_model, sentencepiece, written):
    known = used_with(KEY, demo_model, sentencepiece)
    note = Detector(known, demo_model).detect([written])[0].notes[-1]
    assert (note.code, TextTokenizer(sentencepiece).fingerprint in note.text) == (
        "tokenizer_not_tried",
        True,
    )
    assert Detector(known, [demo_model, sentencepiece]).detect([PROSE[:3000]])[0].notes == []


def test_the_model_reads_only_text_under_its_own_tokenizer(tiny_model, sentencepiece, written):
    own = TextTokenizer(tiny_model).decode(marked(KEY, 200, pool=range(300, 500)))
    for given in ([sentencepiece, tiny_model], sentencepiece):
        found = Detector(KEY, given, model=tiny_model).detect([written, own])
        assert [(each.watermarked, each.used_model) for each in found] == [
            (True, False),
            (True, True),
        ]


@pytest.mark.usefixtures("no_first_look")
def test_p_pays_for_every_tokenizer(demo_model, sentencepiece, tiny_model, monkeypatch):
    first = Detector(KEY, [demo_model, sentencepiece, tiny_model], threads=1)._pipeline
    item = first.tokenize(PROSE[700:850])

    def p_values():
        pipelines = (first.with_keys([entry_of(context_key(seed))]) for seed in range(1500))
        return [each.test([item], Options())[0].p_value for each in pipelines]

    assert valid(p_values())
    monkeypatch.setattr(weights, "count_pairs", lambda *_: 1)
    assert accuses(p_values())
