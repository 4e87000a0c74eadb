"""A ring on text that is unlike the fit's: ids that mean nothing, and long documents."""

from typing import Any

import numpy as np
import torch

from benchmarks.evaluation.corpus import Corpus
from benchmarks.evaluation.statistics import summary
from testbed.marking import Wepa
from testbed.model import NEWS
from wepa_serve.measuring.edits import edit
from wepa_serve.measuring.intervals import median, share
from wepa_vllm import Detector


def random_ids(corpus: Corpus) -> dict[str, Any]:
    """50 ids that mean nothing, each drawn from 25 (3.2 nats), with 40% of them edited."""
    rng, count, pool = np.random.default_rng(0), 4 * corpus.count, range(corpus.vocabulary)
    sampler, tokens = Wepa().sampler(NEWS, seed=0), torch.zeros(count, 50, dtype=torch.long)
    for position in range(tokens.shape[1]):
        choices = torch.tensor(rng.integers(corpus.vocabulary, size=(count, 25)))
        logits = torch.full((count, corpus.vocabulary), -torch.inf).scatter(1, choices, 0.0)
        tokens[:, position] = sampler(logits, tokens[:, :position])
    texts = [edit(row, 0.4, pool, rng)[0] for row in tokens.tolist()]
    return {
        name: summary([found.log10_p_value for found in Detector(Wepa().key, given).detect(texts)])
        for name, given in (("with a tokenizer", corpus.tokenizer), ("without", None))
    }


def documents(corpus: Corpus) -> dict[str, Any]:
    """Marked pieces in human text, with no model. Overlap is that of the spans with the truth."""
    answers = corpus.long_news()[Wepa()]
    human = [token for article in corpus.articles for token in article]
    detector = Detector(Wepa().key, corpus.tokenizer)

    def pieces(n: int, case: str) -> list[tuple[list[int], bool]]:
        around, own = human[n * 2000 :][:5000], answers[n].tokens
        if case == "100 marked tokens in 5,000 human ones":
            return [(around[: 300 * n], False), (own[:100], True), (around[300 * n :], False)]
        if case == "60 tokens from the middle of an answer":
            return [(own[70:130], True)]
        second, third = answers[n - 1].tokens, answers[n - 2].tokens
        return [(own[:60], True), (second[:60], True), (around[:200], False), (third[:60], True)]

    results = {}
    for case in (
        "100 marked tokens in 5,000 human ones",
        "60 tokens from the middle of an answer",
        "three answers and human text pasted together",
    ):
        found, overlaps = [], []
        for n in range(len(answers)):
            parts = [(corpus.decode(ids), marked) for ids, marked in pieces(n, case)]
            truth = np.concatenate([np.full(len(text), marked) for text, marked in parts])
            (result,) = detector.detect(["".join(text for text, _ in parts)])
            shown = np.zeros_like(truth)
            for span in result.spans:
                shown[span.start : span.end] = True
            found.append(result.watermarked)
            overlaps.append((shown & truth).sum() / (shown | truth).sum())
        results[case] = {"found": share(found), "overlap": median(overlaps)}
    return results
