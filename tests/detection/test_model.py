"""The model's view: what it is shown, and what it adds."""

import shutil
from dataclasses import replace
from importlib.resources import files

import numpy as np
import pytest
from openai.types.chat import ChatCompletionMessage
from tokenizers import Tokenizer

from tests import tiny_model as tiny
from tests.marking import PROSE, entry, key, marked, raw_scores, sampled, view_of
from tests.serve.examples import PROMPTS
from wepa_vllm import Detector
from wepa_vllm.automata.shapes import RingShape
from wepa_vllm.detection.common.control import Control
from wepa_vllm.detection.common.options import Options
from wepa_vllm.detection.common.prompt import Chat
from wepa_vllm.detection.evidence.ring import prior
from wepa_vllm.detection.models import framing
from wepa_vllm.detection.models.local import LocalModel
from wepa_vllm.detection.pipeline import Pipeline
from wepa_vllm.detection.text.tokenizer import TextTokenizer

MISTRAL = files("mistral_common") / "data"


@pytest.fixture(scope="module")
def model(tiny_model):
    return LocalModel(tiny_model)


def chat_like(ring, length=300):
    """Marked tokens of about a chat's entropy, as a candidate with the sampler's own view."""
    logits = np.random.default_rng(0).exponential(3, (length, 300))
    tokens = sampled(ring, logits)
    return replace(Pipeline.of([entry()], None).tokenize(tokens).sent, view=view_of(tokens, logits))


def test_the_race_adds_evidence_under_the_right_key_only(monkeypatch):
    candidate = chat_like(key())

    def log_es():
        return [scored.log_e for scored in raw_scores([key(0), key(1)], candidate)]

    raced, wrong = log_es()
    expect = prior.expect
    monkeypatch.setattr(prior, "expect", lambda _, *text: expect(RingShape(bits=32), *text))
    assert raced > 1.4 * log_es()[0] > 20
    assert wrong < 2


def test_a_key_with_fewer_bits_keeps_to_its_own_noise():
    ring = entry(0, 4096, 1, 6)
    candidate = chat_like(ring.automaton)
    (scored,) = raw_scores([ring.automaton], candidate)
    assert (scored.aligned.expected.rivals, scored.log_e > 15) == (None, True)


@pytest.mark.parametrize("limit", [8, 100, 511, 100_000])
def test_every_pass_begins_as_the_context_does_and_each_token_is_scored_once(limit):
    frame = list(range(-3000, 0))
    cut = list(framing.passes(frame, list(range(1000)), limit))
    assert [token for each in cut for token in each.ids[-each.scored :]] == list(range(1000))
    assert all(each.scored < len(each.ids) <= limit for each in cut)
    assert all(each.ids[0] == frame[0] and frame[-1] in each.ids for each in cut)


@pytest.mark.parametrize(
    ("ending", "text", "added"),
    [
        ("assistant\n<think>\n", "Paris.", "\n</think>\n\n"),
        ("assistant\n<think>\n", "Let me see.</think>Paris.", ""),
        ("assistant\n<think>\n\n</think>\n\n", "Paris.", ""),
        ("[/INST][THINK]", "Paris.", "[/THINK]"),
        ("assistant\n", "Paris.", ""),
    ],
)
def test_an_answer_is_not_taken_for_a_thought(demo_model, ending, text, added):
    tokenizer = TextTokenizer(demo_model)
    before = framing.before_answer(tokenizer.ids(ending), tokenizer.ids(text), tokenizer)
    assert tokenizer.decode(before) == ending + added


def test_a_model_reads_texts_longer_than_its_context(tiny_model):
    text = marked(key(), 700, pool=range(1, tiny.VOCABULARY))
    detector = Detector(key(), model=tiny_model)
    (seen,), (unseen,) = (detector.detect([text], use_model=use) for use in (None, False))
    assert (seen.watermarked, seen.used_model, unseen.used_model) == (True, True, False)
    assert seen.log10_p_value != unseen.log10_p_value
    assert "no model" in Detector(key()).detect([text], use_model=True)[0].note


def test_a_call_that_is_out_of_time_goes_on_without_the_model(model):
    pipeline = Pipeline.of([entry()], None, model)
    text = pipeline.tokenize(marked(key(), 40, pool=range(1, tiny.VOCABULARY)))
    (late,) = pipeline.test([text], Options(), Control(max_model_seconds=-1))
    assert (late.watermarked, late.used_model) == (True, False)
    assert "out of time" in late.note


def test_the_prompt_changes_the_result(tiny_model):
    detector, text = Detector(key(), model=tiny_model), marked(key(), 40, pool=range(1, 500))
    reply = ChatCompletionMessage(role="assistant", content="Conditions")
    prompts = None, "Terms", Chat.of("Terms").messages, [*Chat.of("Terms").messages, reply]
    assert len({detector.detect([text], prompt=each)[0].p_value for each in prompts}) == 4
    for body in PROMPTS:
        assert detector.detect([text], **body)[0].used_model
    with pytest.raises(ValueError, match="cannot set chat_template"):
        detector.detect([text], prompt=prompts[2], chat_template_kwargs={"chat_template": "x"})


def mistral(kind, folder):
    if kind == "a folder with tekken.json":
        shutil.copy(MISTRAL / "tekken_240911.json", folder / "tekken.json")
        return folder
    from transformers import MistralCommonBackend

    file = (
        "tekken_240911.json" if kind == "tekken" else "mistral_instruct_tokenizer_240323.model.v3"
    )
    return MistralCommonBackend(str(MISTRAL / file))


@pytest.mark.parametrize("kind", ["a folder with tekken.json", "tekken", "SentencePiece"])
def test_mistrals_tokenizers_give_exact_spans(kind, tmp_path):
    source = mistral(kind, tmp_path)
    tokenizer = TextTokenizer(source)
    words = [tokenizer.ids(f"a {word}") for word in sorted(set(PROSE.split())) if word.isalpha()]
    pool = [ids[1] for ids in words if len(ids) == 2]
    piece = tokenizer.decode(tokenizer.ids("a") + marked(key(), 80, pool=pool))[1:]
    before = "Grüße 👩‍👩‍👧 𝔘 鬱 " * 60 + PROSE[:1500].strip() + "."  # noqa: RUF001
    (found,) = Detector(key(), source).detect([before + piece + ". " + PROSE[2000:3000]])
    (span,) = found.spans
    assert (span.start, span.end) == pytest.approx((len(before), len(before + piece)), abs=25)
    _, offsets = tokenizer.encode(before + piece)
    assert len(before) in offsets[:, 0]


@pytest.mark.parametrize("given", ["folder", "file", "object"])
def test_a_model_without_a_tokenizer_of_its_own_uses_the_given_one(tiny_model, tmp_path, given):
    for name in ("config.json", "model.safetensors"):
        shutil.copy(tiny_model / name, tmp_path)
    file = tiny_model / "tokenizer.json"
    sources = {"folder": tiny_model, "file": file, "object": Tokenizer.from_file(str(file))}
    texts = [marked(key(), 40, pool=range(1, 500))]
    found = Detector(key(), sources[given], model=tmp_path).detect(texts, prompt="Terms")
    assert found[0].used_model
    assert found == Detector(key(), model=tiny_model).detect(texts, prompt="Terms")
