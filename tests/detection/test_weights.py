"""All that one call tests side by side shares one alpha."""

import math
from dataclasses import replace

import numpy as np
import pytest

from tests.marking import PROSE, STORY, context_key, key, vllm_key
from wepa_serve.measuring import handling
from wepa_vllm.detection.common.options import Options
from wepa_vllm.detection.evidence import pools, scoring, weights, windows
from wepa_vllm.detection.pipeline import Pipeline
from wepa_vllm.detection.text.tokenizer import TextTokenizer
from wepa_vllm.key import entry_of

KEYS = [key(0, 32), key(1, 32), key(2, 16, 2), context_key(0), context_key(1, 2), vllm_key()]
INPUTS = [
    STORY[:300],
    STORY[:300].upper(),
    handling.wrapped(STORY[:400].lower(), 50, "> "),
    "\u201cIt\u2019s so\u201d \u2014 " + PROSE[:200].replace(" ", "  "),
    "Hi",
    list(range(300, 340)),
]


@pytest.fixture(scope="module")
def tokenizers(demo_model, tiny_model):
    return [TextTokenizer(each) for each in (demo_model, tiny_model)]


def drawn_call(seed, tokenizers):
    rng = np.random.default_rng(seed)

    def some(items, least=1):
        return [
            items[n] for n in rng.permutation(len(items))[: rng.integers(least, len(items) + 1)]
        ]

    fingerprints = [*(each.fingerprint for each in tokenizers), "tk-of-another"]
    keys = [replace(entry_of(each), tokenizers=tuple(some(fingerprints, 0))) for each in some(KEYS)]
    pipeline = Pipeline.of(keys, some(tokenizers), threads=1)
    return pipeline, pipeline.tokenize_all(some(INPUTS))


def weight_of_input(hypotheses, shapes):
    """With each hypothesis cut into its windows, and with all the other orders that it may seek."""
    total = 0
    for each in hypotheses:
        count = len(windows.parts(len(each.candidate.tokens)))
        of_each, of_product = weights.of_windows(count, shapes[each.key_id].kind != "ring")
        total += math.exp(each.log_weight) * (count * of_each + of_product)
        total += math.exp(each.log_weight_of_other_orders) * each.seeks_other_orders
    return total


def totals(seed, tokenizers, monkeypatch):
    """The summed weights of each input of a drawn call, and of their pool."""
    pipeline, inputs = drawn_call(seed, tokenizers)
    shapes = {each.id: each.automaton.shape for each in pipeline.keys}
    calls, of_pool = [], []

    def score(by_input, *rest, real=scoring.score):
        calls.append(by_input)
        return real(by_input, *rest)

    def log_ps(scorer, texts, pairs, *rest, real=pools._log_ps):
        spellings = [text.spellings for text in texts]
        of_each_text, of_products = weights.of_pool(spellings, pairs, scorer.search_cost.adds_up)
        of_key = 2 * len(texts) * of_each_text + sum(of_products)
        of_pool.append(len(scorer.keys) * of_key)
        return real(scorer, texts, pairs, *rest)

    with monkeypatch.context() as watched:
        watched.setattr(windows, "SIZE", 48)
        watched.setattr(windows, "STRIDE", 36)
        watched.setattr(scoring, "score", score)
        watched.setattr(pools, "_log_ps", log_ps)
        pipeline.test_pool(pools.Pool.of(pipeline.score(inputs, Options())), Options())
        return [*(weight_of_input(each, shapes) for each in calls[0]), sum(of_pool)]


def test_the_weights_of_any_call_sum_to_at_most_one(tokenizers, monkeypatch):
    found = np.concatenate([totals(seed, tokenizers, monkeypatch) for seed in range(40)])
    assert found.max() <= 1 + 1e-9
    assert np.mean(found > 1 - 1e-9) > 0.75  # only what is too short to test leaves any unspent


@pytest.mark.parametrize(
    ("module", "name", "fault"),
    [
        (weights, "count_pairs", lambda keys, _: len(keys[None])),  # no tokenizer pays
        (weights, "of_windows", lambda count, has_product: (1 / count, 0.4 * has_product)),
    ],
)
def test_a_weight_that_goes_unpaid_is_caught(tokenizers, monkeypatch, module, name, fault):
    monkeypatch.setattr(module, name, fault)
    assert max(max(totals(seed, tokenizers, monkeypatch)) for seed in range(10)) > 1.1
