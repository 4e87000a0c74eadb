"""Predictable text: the small model, and two stand-ins for large models that are surer than it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from benchmarks.evaluation import contenders
from benchmarks.evaluation.contenders import VLLM
from benchmarks.evaluation.corpus import Answer, Corpus
from benchmarks.evaluation.real_text import Attack, attacked, handled, word_edits
from benchmarks.evaluation.schemes import VllmGumbelLate
from benchmarks.evaluation.statistics import summary
from testbed.marking import Wepa, WepaContext
from testbed.model import CHAT
from wepa_serve.measuring import handling

_ANSWERS = 64  # at most, in a cell: each costs a pass of the model in each form
MARKS = {
    "ring": Wepa(),
    "context key": WepaContext(),
    "vLLM's mark, our detector": VllmGumbelLate(),
}
_READERS = {"": "text alone", "model": "with the model"}


@dataclass(frozen=True)
class Row:
    corpus: Corpus
    length: int  # of the answers as they were generated
    form: str
    attack: Attack
    is_news: bool = False

    def answers(self, scheme: Any) -> list[Answer]:
        write = self.corpus.news if self.is_news else self.corpus.chat
        return write(scheme, min(self.corpus.count, _ANSWERS), self.length)

    def texts(self, scheme: Any) -> tuple[list[str], list[Any]]:
        """The scheme's answers in this row's form, and their prompts."""
        answers = self.answers(scheme)
        return attacked(answers, self.attack), [answer.prompt for answer in answers]


def _part(corpus: Corpus, begin: int, end: int) -> Attack:
    return lambda answer, _: corpus.decode(answer.tokens[begin:end])


def _rows(corpus: Corpus, length: int, forms: list[str]) -> Iterator[Row]:
    attacks = {
        "whole": _part(corpus, 0, length),
        "first 100 tokens": _part(corpus, 0, 100),
        "second half": _part(corpus, length // 2, length),
        "10% of words edited": word_edits(corpus, 0.1),
        "20% of words edited": word_edits(corpus, 0.2),
        "sentences reordered": handled(corpus, handling.REORDERED["sentences reordered"]),
    }
    return (Row(corpus, length, form, attacks[form]) for form in forms)


def rows(corpus: Corpus) -> dict[str, list[Row]]:
    """By model. A whole answer comes before its first part, so that one view serves both."""
    first = "first 100 tokens"
    edited = "10% of words edited"
    damaged = [edited, "20% of words edited", "sentences reordered"]
    return {
        "as it is": list(_rows(corpus, 200, [first, *damaged])),
        "x1.4": list(_rows(corpus.stand_in(1.4), 240, ["whole", first, "second half", *damaged])),
        "x2": list(_rows(corpus.stand_in(2.0), 300, ["whole", first, edited])),
    }


def _cells(row: Row) -> dict[str, Any]:
    theirs = contenders.peer(row.corpus, VllmGumbelLate())
    cells = {VLLM: summary(theirs.score(*row.texts(theirs.scheme)))}
    for mark, scheme in MARKS.items():
        for model, reader in _READERS.items():
            ours = contenders.wepa(row.corpus, scheme, model=model)
            cells[f"{mark}, {reader}"] = summary(ours.score(*row.texts(scheme)))
    return cells


def predictable(corpus: Corpus) -> dict[str, Any]:
    """Both kinds of key, and vLLM's mark under its detector and under ours."""
    return {name: {row.form: _cells(row) for row in some} for name, some in rows(corpus).items()}


def varied(corpus: Corpus) -> dict[str, Any]:
    """The same cells at the other extreme: news at temperature 1, very short or heavily edited."""
    forms = {"first 8 tokens": _part(corpus, 0, 8), "40% of words edited": word_edits(corpus, 0.4)}
    return {form: _cells(Row(corpus, 50, form, attack, True)) for form, attack in forms.items()}


def predictable_with_every_scheme(corpus: Corpus) -> dict[str, Any]:
    """The stand-ins' first 100 tokens, as `practice.chat` has them for the small model."""
    results: dict[str, Any] = {}
    for model, (row, *_) in list(rows(corpus).items())[1:]:
        stand_in = row.corpus
        results[model] = {}
        for name, contender in contenders.everyone(stand_in).items():
            length = row.length if contender.scheme in MARKS.values() else 100
            answers = replace(row, length=length).answers(contender.scheme)
            as_sent = list if name in (contenders.EXP, contenders.DELTA) else stand_in.decode
            texts = [as_sent(answer.tokens[:100]) for answer in answers]
            scores = contender.score(texts, [answer.prompt for answer in answers])
            results[model][name] = summary(scores)
    return results


def smaller_model(corpus: Corpus) -> dict[str, Any]:
    """One model continues news for 40 tokens, and a smaller one reads it for the detector."""
    writer, reader = "openai-community/gpt2", "distilbert/distilgpt2"  # they share a tokenizer
    large, small = corpus.of_model(writer), corpus.of_model(reader)
    prompts = large.news_prompts[:_ANSWERS]
    results = {}
    for mark in ("ring", "context key"):
        texts = [large.decode(a.tokens) for a in large.answers(MARKS[mark], prompts, CHAT, 40)]
        readers = {"text alone": (large, ""), reader: (small, "model"), writer: (large, "model")}
        scores = {
            name: contenders.wepa(its_corpus, MARKS[mark], model=model).score(texts, prompts)
            for name, (its_corpus, model) in readers.items()
        }
        alone, with_small, with_large = (np.mean(each) for each in scores.values())
        results[mark] = {name: summary(each) for name, each in scores.items()}
        results[mark]["share_of_gain"] = float((with_small - alone) / (with_large - alone))
    return results
