"""Experiments that the paper lacks: chat, edits as people make them, and repetition."""

from typing import Any

from benchmarks.evaluation import contenders
from benchmarks.evaluation.changes import word_edits
from benchmarks.evaluation.corpus import Corpus
from benchmarks.evaluation.schemes import Unmarked
from benchmarks.evaluation.small_models import changed, chat_answers
from benchmarks.evaluation.statistics import summary
from testbed.marking import Wepa
from wepa_serve.measuring.intervals import mean


def chat(corpus: Corpus) -> dict[str, Any]:
    """100 tokens, with no model for WEPA. EXP and delta-reweighting get token ids."""
    results = {}
    for name, contender in contenders.everyone(corpus).items():
        answers = chat_answers(corpus, contender.scheme)
        as_sent = list if name in (contenders.EXP, contenders.DELTA) else corpus.decode
        texts, prompts = [as_sent(a.tokens) for a in answers], [a.prompt for a in answers]
        results[name] = summary(contender.score(texts, prompts))
    return results


def word_edits_in_news(corpus: Corpus) -> dict[str, Any]:
    """50 tokens. EXP and delta-reweighting are left out: each new text costs them seconds."""
    human = list(map(corpus.decode, corpus.articles))
    results: dict[str, Any] = {}
    for name, contender in contenders.everyone(corpus).items():
        for rate in (0.2, 0.4) if name not in (contenders.EXP, contenders.DELTA) else ():
            answers = corpus.news(contender.scheme, corpus.count, 50)
            texts = changed(corpus, answers, word_edits(human, rate))
            scores = contender.score(texts, [answer.prompt for answer in answers])
            results.setdefault(f"{rate:.0%} of words", {})[name] = summary(scores)
    return results


def repetition(corpus: Corpus) -> dict[str, Any]:
    """In 200 tokens of news: the share of 4-grams that the text has used before."""
    shapes = {
        f"{s} states, degree {d}": Wepa(s, d) for s, d in ((16, 1), (64, 1), (64, 2), (4096, 1))
    }
    results = {}
    for name, scheme in {"unmarked": Unmarked(), **shapes}.items():
        texts = [answer.tokens for answer in corpus.long_news()[scheme]]
        grams = [[tuple(text[n : n + 4]) for n in range(len(text) - 3)] for text in texts]
        results[name] = mean([1 - len(set(each)) / len(each) for each in grams])
    return results
