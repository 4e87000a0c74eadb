"""How many of the large model's answers are found one by one, and what the misses are called."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from benchmarks.evaluation.bench import ALL, HALF_A_ROUND, Bench, Reader, tasks_for
from benchmarks.evaluation.statistics import summary
from benchmarks.evaluation.writers import RING, SYNTHID, VLLM
from testbed.large_model import CONTEXT, EVEN_LANES, Answer, Writer
from wepa_serve.measuring.intervals import mean, share
from wepa_vllm.detection.common.options import DEFAULT_ALPHA

# The longest comes first, since its view serves the others.
LENGTHS = {"whole": None, "200": 200, "150": 150, "100": 100, "50": 50, "25": 25}
_HUMAN_TOKENS = 250
_HUMAN_TEXTS = {Reader.NONE: 100, Reader.MODEL: 10}


@dataclass(frozen=True)
class Column:
    writer: Writer
    reader: Reader | None  # None for the scheme's own detector

    def __str__(self) -> str:
        return f"{self.writer.name}, {self.reader or 'its own detector'}"

    def scorer(self, bench: Bench) -> Callable[[Answer, str], float]:
        return partial(bench.ours, reader=self.reader) if self.reader else bench.theirs


_OF_ALL = [
    *(Column(CONTEXT, reader) for reader in Reader),
    Column(EVEN_LANES, Reader.NONE),
    *(Column(VLLM, reader) for reader in (None, Reader.NONE, Reader.MODEL)),
]
_OF_FEW = [
    *(Column(writer, reader) for writer in (CONTEXT, RING) for reader in Reader),
    *(Column(VLLM, reader) for reader in (None, Reader.NONE, Reader.SMALL)),
    Column(SYNTHID, None),
]


def _by_task(answers: list[Answer], values: list[Any]) -> Iterator[tuple[str, list[Any]]]:
    groups = defaultdict(list)
    for answer, value in zip(answers, values, strict=True):
        groups[answer.task.kind].append(value)
    yield from (("all", values), *groups.items())


def _table(bench: Bench, columns: list[Column], among: slice | None) -> dict[str, Any]:
    """By length, task and column."""
    results: Any = defaultdict(lambda: defaultdict(dict))
    for column in columns:
        answers = bench.answers(column.writer, among=among or tasks_for(column.reader))
        score = column.scorer(bench)
        for length, tokens in LENGTHS.items():
            scores = [score(answer, bench.text(answer, tokens)) for answer in answers]
            for kind, some in _by_task(answers, scores):
                results[length][kind][str(column)] = summary(some)
    return results


def one_answer(bench: Bench) -> dict[str, Any]:
    return _table(bench, _OF_ALL, None)


def every_scheme(bench: Bench) -> dict[str, Any]:
    return {length: rows["all"] for length, rows in _table(bench, _OF_FEW, HALF_A_ROUND).items()}


def limit(bench: Bench) -> dict[str, Any]:
    """No mark that keeps the distribution gives more evidence than an answer's surprise."""
    answers = bench.answers(CONTEXT)
    results = {
        kind: {
            "tokens": mean([len(answer.tokens) for answer in some]),
            "surprise": mean([answer.surprise for answer in some]),
            "at_most_found": share([each.surprise >= -math.log(DEFAULT_ALPHA) for each in some]),
        }
        for kind, some in _by_task(answers, answers)
    }
    for reader in Reader:
        some = answers[tasks_for(reader)]
        nats = -math.log(10) * sum(bench.ours(each, bench.text(each), reader) for each in some)
        surprise = sum(answer.surprise for answer in some)
        results["all"][f"evidence over surprise, {reader}"] = nats / surprise
    return results


def _shares(outcomes: list[str]) -> dict[str, Any]:
    names = "watermarked", "not_found", "too_little_text"
    return {name: share(np.array(outcomes) == name) for name in names}


def outcomes(bench: Bench) -> dict[str, Any]:
    """Of whole answers, and of human prose under the same kind of key."""
    results = {}
    for writer, among in ((CONTEXT, ALL), (RING, HALF_A_ROUND)):
        answers = bench.answers(writer, among=among)
        for reader, count in _HUMAN_TEXTS.items():
            marked = [bench.result(each, bench.text(each), reader) for each in answers]
            posts = bench.human_posts(count, _HUMAN_TOKENS)
            human = [bench.result(answers[0], text, reader) for text in posts]
            results[str(Column(writer, reader))] = {
                "marked": _shares([each.outcome for each in marked]),
                "human": _shares([each.outcome for each in human]),
            }
    return results
