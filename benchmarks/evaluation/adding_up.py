"""How evidence adds up over several answers of the large model: in a pool, and in one document."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import cycle, islice
from typing import Any

import numpy as np

from benchmarks.evaluation.statistics import summary
from benchmarks.evaluation.writers import CONTINUED, VLLM
from testbed.large_model import CONTEXT, Answer, LargeModel, Writer
from testbed.prompts import read_texts
from testbed.tasks import Task
from wepa_serve.measuring.intervals import mean
from wepa_vllm import Detection
from wepa_vllm.detection.common.options import Options
from wepa_vllm.detection.common.prompt import Chat
from wepa_vllm.detection.evidence.pools import Member, Pool
from wepa_vllm.detection.pipeline import Pipeline
from wepa_vllm.key import entry_of

GROUPS = 60
JOINED_GROUPS_WITH_MODEL = 12  # each document costs a pass of the large model
JOINT = "\n\n"
_MIXED_TASKS = 100  # the first so many, under two keys
_TASKS = 150  # among which are those of maths and code
_SHORT = 128  # tokens; rows of all tasks need no more of an answer
_CONTINUED_TASKS = 50


@dataclass(frozen=True)
class Row:
    answers: int
    tokens: int
    kind: str | None = None  # of task; None for the mix

    def __str__(self) -> str:
        return f"{self.answers} x {self.tokens}" + (f", {self.kind}" if self.kind else "")


# A row comes before one that is its beginning, so that one view of a document serves both.
ROWS = (
    *(Row(40, 25), Row(10, 25), Row(10, 50), Row(4, 50), Row(10, 100), Row(4, 100)),
    *(Row(4, 256, "maths"), Row(4, 256, "code")),
)


@dataclass(frozen=True)
class Bench:
    model: LargeModel
    tasks: Sequence[Task]

    def answers(self, writer: Writer, kind: str | None = None) -> list[Answer]:
        if kind:
            return self.model.answers(writer, [t for t in self.tasks[:_TASKS] if t.kind == kind])
        return self.model.answers(replace(writer, max_tokens=_SHORT), self.tasks[:_MIXED_TASKS])

    def groups(self, writer: Writer, row: Row) -> Iterator[list[Answer]]:
        """Random groups under each key in turn. Every writer gets the same tasks."""
        by_key = defaultdict(list)
        for answer in self.answers(writer, row.kind):
            by_key[answer.scheme].append(answer)
        rng = np.random.default_rng(row.tokens)
        for some in islice(cycle(by_key.values()), GROUPS):
            yield [some[n] for n in rng.permutation(len(some))[: row.answers]]

    def text(self, answer: Answer, tokens: int) -> str:
        return self.model.tokenizer.decode(answer.tokens[:tokens])

    def texts(self, group: list[Answer], row: Row) -> list[str]:
        return [self.text(answer, row.tokens) for answer in group]

    def pipeline(self, scheme: Any, with_model: bool) -> Pipeline:
        reader = self.model.reader if with_model else None
        return Pipeline.of([entry_of(scheme.key)], self.model.tokenizer, reader, threads=1)

    def result(self, scheme: Any, text: str, with_model: bool, prompt: str = "") -> Detection:
        pipeline = self.pipeline(scheme, with_model)
        options = Options(prompt=Chat.of(prompt) if prompt else None)
        return pipeline.test([pipeline.tokenize(text)], options)[0]

    def alone(self, scheme: Any, text: str, with_model: bool, prompt: str = "") -> float:
        return self.result(scheme, text, with_model, prompt).log10_p_value

    def pooled(self, scheme: Any, texts: list[str], with_model: bool) -> float:
        pipeline = self.pipeline(scheme, with_model)
        pool = Pool()
        for evidence in pipeline.score(list(map(pipeline.tokenize, texts)), Options()):
            pool.add(Member.of(evidence))
        return pipeline.test_pool(pool, Options()).log10_p_value

    def read_whole_answers(self) -> None:
        """The model is causal, so its view of an answer then serves for each beginning of it."""
        for answer in [a for kind in (None, "maths", "code") for a in self.answers(CONTEXT, kind)]:
            self.alone(answer.scheme, self.text(answer, len(answer.tokens)), with_model=True)


def _row(bench: Bench, row: Row) -> dict[str, Any]:
    cells = defaultdict(list)
    for group in bench.groups(VLLM, row):
        scheme = group[0].scheme
        texts = bench.texts(group, row)
        cells["vLLM, joined"].append(scheme.log10_p(bench.model.tokenizer.ids(JOINT.join(texts))))
        cells["vLLM's mark, our pool"].append(bench.pooled(scheme, texts, False))
    for number, group in enumerate(bench.groups(CONTEXT, row)):
        scheme = group[0].scheme
        texts = bench.texts(group, row)
        cells["pool"].append(bench.pooled(scheme, texts, False))
        cells["joined"].append(bench.alone(scheme, JOINT.join(texts), False))
        cells["pool, with the model"].append(bench.pooled(scheme, texts, True))
        if number < JOINED_GROUPS_WITH_MODEL:
            cells["joined, with the model"].append(bench.alone(scheme, JOINT.join(texts), True))
    cells["pool of those, with the model"] = cells["pool, with the model"][
        :JOINED_GROUPS_WITH_MODEL
    ]
    return {name: summary(scores) for name, scores in cells.items()}


def several_answers(bench: Bench) -> dict[str, Any]:
    bench.read_whole_answers()
    return {str(row): _row(bench, row) for row in ROWS}


def one_answer(bench: Bench) -> dict[str, Any]:
    bench.read_whole_answers()
    results = {}
    for tokens in (50, 100, _SHORT):
        cells = defaultdict(list)
        for answer in bench.answers(VLLM):
            ids = bench.model.tokenizer.ids(bench.text(answer, tokens))
            cells["vLLM"].append(answer.scheme.log10_p(ids))
        for answer in bench.answers(CONTEXT):
            arguments = answer.scheme, bench.text(answer, tokens)
            cells["text alone"].append(bench.alone(*arguments, False))
            cells["with the model"].append(bench.alone(*arguments, True))
        results[str(tokens)] = {name: summary(scores) for name, scores in cells.items()}
    return results


def continued(bench: Bench) -> dict[str, Any]:
    """Answers of 128 tokens, written by four requests or by one, on the same prompts."""
    tasks = bench.tasks[:_CONTINUED_TASKS]
    writers = {"continued": CONTINUED, "unbroken": replace(CONTEXT, max_tokens=_SHORT)}
    results = {}
    for name, writer in writers.items():
        cells = defaultdict(list)
        for answer in bench.model.answers(writer, tasks):
            bench.alone(answer.scheme, bench.text(answer, len(answer.tokens)), with_model=True)
            arguments = answer.scheme, bench.text(answer, _SHORT)
            cells["text alone"].append(bench.alone(*arguments, False))
            cells["with the model"].append(bench.alone(*arguments, True))
            cells["and the prompt"].append(bench.alone(*arguments, True, answer.task.prompt))
        results[name] = {reader: summary(scores) for reader, scores in cells.items()}
    return results


def human_posts(model: LargeModel, count: int, tokens: int) -> list[str]:
    """Passages of news, from beyond the openings that the model summarised."""
    articles = read_texts(model.data / "news.jsonl")
    rests = (model.tokenizer.ids(" ".join(each.split()[200:])) for each in articles)
    pieces = [ids[at : at + tokens] for ids in rests for at in (0, tokens)]
    return [model.tokenizer.decode(ids) for ids in pieces if len(ids) == tokens][:count]


def among_human_texts(bench: Bench) -> dict[str, Any]:
    """10 marked answers of 100 tokens in a pool with 90 human texts."""
    bench.read_whole_answers()
    row = Row(10, 100)
    human = human_posts(bench.model, 90, row.tokens)
    groups = list(bench.groups(CONTEXT, row))
    return {
        reader: summary(
            [bench.pooled(g[0].scheme, bench.texts(g, row) + human, seen) for g in groups]
        )
        for reader, seen in (("text alone", False), ("with the model", True))
    }


def spans(bench: Bench) -> dict[str, Any]:
    """What the spans of a match cover, where four answers take turns with human paragraphs."""
    row = Row(4, 100)
    human = cycle(human_posts(bench.model, 200, 40))
    shares = defaultdict(list)
    for group in bench.groups(CONTEXT, row):
        pieces = [
            piece + JOINT for text in bench.texts(group, row) for piece in (next(human), text)
        ]
        found = bench.result(group[0].scheme, "".join(pieces), with_model=False)
        shares["found"].append(found.watermarked)
        if found.watermarked:
            is_marked = np.repeat(np.arange(len(pieces)) % 2 == 1, list(map(len, pieces)))
            is_shown = np.zeros_like(is_marked)
            for span in found.spans:
                is_shown[span.start : span.end] = True
            shares["of the answers"].append(is_shown[is_marked].mean())
            shares["of the human text"].append(is_shown[~is_marked].mean())
    return {name: mean(each) for name, each in shares.items()}
