"""Experiments that the paper lacks: chat, edits as people make them, variety and repetition."""

from typing import Any

from benchmarks.evaluation import contenders
from benchmarks.evaluation.corpus import Corpus
from benchmarks.evaluation.model import CHAT
from benchmarks.evaluation.real_text import attacked, sentence_edits, word_edits
from benchmarks.evaluation.schemes import Unmarked, VllmGumbel, VllmGumbelLate, Wepa, named
from benchmarks.evaluation.statistics import mean, summary
from benchmarks.evaluation.store import as_chat

_OPEN_QUESTION = "Give me an idea for a short story."


def chat(corpus: Corpus) -> dict[str, Any]:
    """100 tokens, as ids, with no model for WEPA."""
    results = {}
    for name, contender in contenders.everyone(corpus).items():
        if contender.scheme in (Wepa(), VllmGumbel()):  # at hand from the `power` experiment
            answers = corpus.chat(contender.scheme, corpus.count, 200)[: 2 * corpus.few]
        else:
            answers = corpus.chat(contender.scheme, 2 * corpus.few, 100)
        texts, prompts = [a.tokens[:100] for a in answers], [a.prompt for a in answers]
        results[name] = summary(contender.score(texts, prompts))
    return results


def text_edits(corpus: Corpus) -> dict[str, Any]:
    """On news. EXP and delta-reweighting are left out: each new text costs them seconds."""
    cases = {f"{rate:.0%} of words, 50 tokens": word_edits(corpus, rate) for rate in (0.2, 0.4)}
    cases |= {
        f"sentence {kind}, 200 tokens": sentence_edits(corpus, kind)
        for kind in ("deletion", "insertion", "shuffle")
    }
    results: dict[str, Any] = {case: {} for case in cases}
    for name, contender in contenders.everyone(corpus).items():
        for case, attack in cases.items() if name not in (contenders.EXP, contenders.DELTA) else ():
            if "sentence" in case:
                answers = corpus.long_news()[contender.scheme]
            else:
                answers = corpus.news(contender.scheme, corpus.count, 50)
            scores = contender.score(attacked(answers, attack), [a.prompt for a in answers])
            results[case][name] = summary(scores)
    return results


def variety(corpus: Corpus) -> dict[str, Any]:
    """Different answers among many to one chat prompt, 32 tokens each."""
    results = {}
    for name, scheme in (
        named(corpus.vocabulary) | {"vLLM Gumbel, 0.35": VllmGumbelLate()}
    ).items():
        answers = corpus.answers(scheme, [as_chat(_OPEN_QUESTION)] * corpus.count, CHAT, 32)
        results[name] = {"different": len({tuple(a.tokens) for a in answers}), "n": len(answers)}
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
