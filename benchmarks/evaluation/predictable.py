"""Predictable text: the demo model, and two stand-ins for large models that are surer than it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from benchmarks.evaluation.corpus import Corpus
from benchmarks.evaluation.real_text import Attack, attacked, handled, word_edits
from testbed import handling

_ANSWERS = 64  # at most, in a cell: each costs a pass of the model in each form


@dataclass(frozen=True)
class Row:
    corpus: Corpus
    length: int  # of the answers as they were generated
    form: str
    attack: Attack

    def texts(self, scheme: Any) -> tuple[list[str], list[Any]]:
        """The scheme's answers in this row's form, and their prompts."""
        answers = self.corpus.chat(scheme, min(self.corpus.count, _ANSWERS), self.length)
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
