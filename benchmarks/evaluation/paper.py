"""The paper's experiments, on news continuations. As there, the tests get token ids."""

import math
from typing import Any

import numpy as np

from benchmarks.evaluation import contenders
from benchmarks.evaluation.corpus import NEWS_PROMPT_TOKENS, Corpus
from benchmarks.evaluation.schemes import named
from benchmarks.evaluation.statistics import summary
from testbed.marking import Wepa
from wepa_serve.measuring.edits import KINDS, edit
from wepa_serve.measuring.intervals import mean


def lengths(corpus: Corpus) -> dict[str, Any]:
    human = [article[NEWS_PROMPT_TOKENS:] for article in corpus.articles[: corpus.count]]
    results: dict[str, Any] = {}
    for name, contender in contenders.everyone(corpus).items():
        for length in (200, 100, 50, 20, 16, 12, 8, 4):
            if length > 50:
                answers = corpus.long_news()[contender.scheme]
            else:
                answers = corpus.news(contender.scheme, corpus.count, 50)
            prompts = [answer.prompt for answer in answers]
            marked = contender.score([answer.tokens[:length] for answer in answers], prompts)
            unmarked = contender.score([ids[:length] for ids in human[: len(prompts)]], prompts)
            results.setdefault(name, {})[length] = summary(marked, unmarked)
    return results


def attacks(corpus: Corpus) -> dict[str, Any]:
    results: dict[str, Any] = {kind: {} for kind in KINDS}
    for name, contender in contenders.everyone(corpus).items():
        answers = corpus.news(contender.scheme, corpus.count, 50)
        if name == contenders.DELTA:  # it needs a pass of the model for every edited text
            answers = answers[: corpus.few]
        for kind in KINDS:
            for rate in (0.2, 0.4, 0.6):
                rng, pool = np.random.default_rng(0), range(corpus.vocabulary)
                texts = [edit(answer.tokens, rate, pool, rng, [kind])[0] for answer in answers]
                scores = contender.score(texts, [answer.prompt for answer in answers])
                results[kind].setdefault(name, {})[rate] = summary(scores)
    return results


def _sweep(corpus: Corpus, shapes: dict[Any, Wepa]) -> dict[str, Any]:
    results: dict[str, Any] = {}
    for value, scheme in shapes.items():
        # Where `lengths` has texts under this key, these are the same.
        length = 50 if scheme in named(corpus.vocabulary).values() else 8
        answers = corpus.news(scheme, corpus.count, length)
        texts, prompts = [a.tokens[:8] for a in answers], [a.prompt for a in answers]
        for method in ("likelihood", "levenshtein"):
            scores = contenders.wepa(corpus, scheme, method).score(texts, prompts)
            results.setdefault(method, {})[value] = summary(scores)
    return results


def states(corpus: Corpus) -> dict[str, Any]:
    return _sweep(corpus, {count: Wepa(count) for count in (16, 64, 256, 1024, 4096)})


def bits(corpus: Corpus) -> dict[str, Any]:
    return _sweep(corpus, {count: Wepa(256, 1, count) for count in (2, 4, 6, 8, 12)})


def perplexity(corpus: Corpus) -> dict[str, Any]:
    """Under the generating model, as the geometric mean over texts."""
    results = {}
    for name, scheme in named(corpus.vocabulary).items():
        answers = corpus.news(scheme, corpus.count, 50)
        surprisal = mean([-np.mean(answer.logprobs) for answer in answers])
        results[name] = surprisal | {k: math.exp(surprisal[k]) for k in ("value", "low", "high")}
    return results
