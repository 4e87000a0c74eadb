"""Sentences and paragraphs that were moved, cut out or put in."""

import itertools
import math

import numpy as np
import pytest

from tests.detection.validity import accuses, check_spans, valid
from tests.marking import PROSE, entry, key, raw_scores
from wepa_kernels.cpu import chains
from wepa_serve.measuring import handling
from wepa_serve.measuring.edits import sentences
from wepa_vllm.detection.common.options import Options
from wepa_vllm.detection.evidence.ring import reordering
from wepa_vllm.detection.pipeline import Pipeline
from wepa_vllm.detection.text.tokenizer import TextTokenizer

SENTENCE = "The ferry left the harbour a little after nine, with twelve lorries aboard."


@pytest.fixture(scope="module")
def pipeline(demo_model):
    tokenizer = TextTokenizer(demo_model)
    return lambda seed: Pipeline.of([entry(seed, 256)], tokenizer, threads=1)


def test_shuffled_sentences_are_found_where_no_one_of_them_would_be(detect, writer, monkeypatch):
    texts = [writer.prose(key(), 246, nonce, choices=6) for nonce in range(12)]
    shuffle = handling.REORDERED["sentences reordered"]
    shuffled = [shuffle(text, np.random.default_rng(n)) for n, text in enumerate(texts)]
    found = list(map(detect, shuffled))
    assert all(each.watermarked for each in found)
    pairs = zip(found, shuffled, strict=True)
    moved = [(each, text) for each, text in pairs if "sentences in another order" in each.undone]
    assert len(moved) >= 4
    for each, text in moved:
        check_spans(each, [(text, True)], slack=len(text) // 3)
        assert all(a.end <= b.start for a, b in itertools.pairwise(each.spans))
    monkeypatch.setattr(reordering, "search", lambda scored: [])
    assert sum(detect(text).watermarked for text in shuffled) <= 4


def test_reversed_paragraphs_add_up(demo_model, writer):
    pipeline = Pipeline.of([entry()], TextTokenizer(demo_model))
    text = "\n\n".join(writer.prose(key(), 203, choices=4).split("\n\n")[::-1])
    (found,) = pipeline.test([pipeline.tokenize(text)], Options(alpha=1e-20))
    assert (found.watermarked, found.undone) == (True, ["paragraphs in another order"])


def test_sentences_that_were_put_in_or_cut_out_cost_little(detect, writer):
    parts = sentences(writer.prose(key(), 246, choices=5))
    whole = detect("".join(parts)).log10_p_value
    padded = "".join(part + (" " + SENTENCE) * (n % 3 == 1) for n, part in enumerate(parts))
    cut = "".join(part for n, part in enumerate(parts) if n % 3 != 1)
    assert detect(padded).log10_p_value < 0.7 * whole
    strongest_run = min(detect("".join(parts[n : n + 2])).log10_p_value for n in range(2, 17, 3))
    assert detect(cut).log10_p_value < 2 * strongest_run


@pytest.mark.parametrize("count", [2, 3, 5])
def test_the_shares_of_all_arrangements_sum_to_one(count):
    total = 0
    for unit, length in itertools.product(reordering._UNITS, range(2, count + 1)):
        for gaps in itertools.product(range(3), repeat=length - 1):
            chain = np.column_stack([range(length), [0, *gaps]])
            share = reordering._arranged(None, unit, [(0, 0)] * count, chain, 0).share
            total += share * math.perm(count, length)
    assert total == pytest.approx(1)


@pytest.mark.parametrize(
    "text",
    [" ".join([SENTENCE] * 10), "\n\n".join([f"{SENTENCE} {PROSE[300:380]}."] * 5), PROSE[:1200]],
    ids=["a sentence again and again", "a paragraph again and again", "prose"],
)
def test_p_values_stay_valid_when_every_arrangement_found_is_tested(pipeline, text, monkeypatch):
    monkeypatch.setattr(reordering, "_SHORTFALL", math.inf)
    item = pipeline(0).tokenize(text)
    assert valid([pipeline(seed).test([item], Options())[0].p_value for seed in range(300)])


def test_a_search_that_lets_pieces_overlap_is_not_valid(pipeline):
    """It places each sentence by itself and pays for each search, yet counts one luck ten times."""
    item, p_values = pipeline(0).tokenize((" " + SENTENCE) * 10), []
    edges = np.linspace(0, len(item.sent.tokens), 11).astype(np.int64)
    for seed in range(300):
        (scored,) = raw_scores([key(seed, 256)], item.sent)
        first = scored.aligned.expected[: edges[1]]
        ratios = first.components(0).ratios
        logs = np.tile(chains.log_ratios(ratios, first.chosen, first.mixtures[:, :, 0]), (10, 1))
        placed = chains.placements(scored.aligned.levels, scored.aligned.rows, logs, edges)
        p_values.append(math.exp(-(placed.max(axis=1) - math.log(256)).sum()))
    assert accuses(p_values)
