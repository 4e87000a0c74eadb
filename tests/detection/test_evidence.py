"""Scoring and deciding are two steps, and what passes between them can be kept."""

import pickle
from dataclasses import replace

import pytest

from tests.marking import PROSE, context_key, entry, key, marked
from wepa_kernels.cpu import context_likelihood
from wepa_vllm import Detector, keyring
from wepa_vllm.detection.common.options import Options
from wepa_vllm.detection.evidence.ring import prior
from wepa_vllm.detection.expectation import features, network
from wepa_vllm.detection.pipeline import Pipeline
from wepa_vllm.key import entry_of

KEYS = [entry(), entry_of(context_key())]


def test_evidence_is_kept_without_a_secret_and_judged_later_at_any_alpha():
    pipeline = Pipeline.of(KEYS, None)
    inputs = [pipeline.tokenize(marked(each.automaton, 30)) for each in KEYS]
    stored = pickle.dumps(pipeline.score(inputs, Options()))
    assert not any(each.automaton.secret in stored for each in KEYS)
    found = pipeline.decide(pickle.loads(stored), Options())
    assert found == pipeline.test(inputs, Options())
    assert [each.key_id for each in found] == [each.id for each in KEYS]
    strict = pipeline.decide(pickle.loads(stored), Options(alpha=1e-200))
    assert [(each.watermarked, each.p_value) for each in strict] == [
        (False, each.p_value) for each in found
    ]


def test_notes_have_codes_and_note_joins_their_texts():
    (found,) = Detector(key()).detect([range(9)], use_model=True)
    assert [note.code for note in found.notes] == ["too_few_tokens", "without_model"]
    assert found.note == f"{found.notes[0].text}; {found.notes[1].text}"


def test_merged_key_files_keep_the_tokenizers_of_each():
    copies = [replace(entry(), tokenizers=each) for each in (("tk-a",), (), ("tk-b", "tk-a"))]
    assert keyring.merge(copies)[0].tokenizers == ("tk-a", "tk-b")


def test_weights_for_other_features_are_refused():
    def renamed(with_model):
        return [name.replace("rarity", "frequency") for name in features.names(with_model)]

    with pytest.raises(
        ValueError, match="fitted on the feature rarity where the code has frequency"
    ):
        network.network(prior.__package__, False, renamed)


def test_a_texts_repeats_are_counted_once(monkeypatch, tokenizer):
    lengths = []
    real = context_likelihood.earlier_by_size

    def counted(tokens, longest):
        lengths.append(len(tokens))
        return real(tokens, longest)

    monkeypatch.setattr(context_likelihood, "earlier_by_size", counted)
    ids = tokenizer.encode(PROSE[:900]).ids
    for alpha in (0.001, 0.1):  # with a first look, and without
        Detector(context_key()).detect([ids], alpha=alpha)
    assert lengths == [len(ids)] * 2
