"""How evidence adds up over several answers of the large model: in a pool, and in one document."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import cycle, islice
from typing import Any

import numpy as np

from benchmarks.evaluation.bench import ONE_ROUND, Bench, Reader
from benchmarks.evaluation.statistics import summary
from benchmarks.evaluation.writers import CONTINUED, REPEATED, VLLM
from testbed.large_model import CONTEXT, Answer, Writer
from wepa_serve.measuring.intervals import mean

_GROUPS = 60
_JOINT = "\n\n"


@dataclass(frozen=True)
class Row:
    answers: int
    tokens: int
    kind: str | None = None  # of task; None for the mix

    def __str__(self) -> str:
        return f"{self.answers} x {self.tokens}" + (f", {self.kind}" if self.kind else "")


_ROWS = (
    *(Row(10, 25), Row(40, 25), Row(4, 50), Row(10, 50), Row(4, 100), Row(10, 100)),
    *(Row(4, 256, "maths"), Row(4, 256, "code")),
)


def _groups(bench: Bench, writer: Writer, row: Row) -> Iterator[tuple[Answer, list[str]]]:
    """Random groups of texts, under each key in turn, each with one of its answers.

    Every writer gets the same tasks.
    """
    by_key = defaultdict(list)
    for answer in bench.answers(writer, row.kind):
        by_key[answer.scheme].append(answer)
    rng = np.random.default_rng(row.tokens)
    for some in islice(cycle(by_key.values()), _GROUPS):
        chosen = rng.permutation(len(some))[: row.answers]
        yield some[0], [bench.text(some[n], row.tokens) for n in chosen]


def _row(bench: Bench, row: Row) -> dict[str, Any]:
    cells = defaultdict(list)
    for one, texts in _groups(bench, VLLM, row):
        cells["vLLM, joined"].append(bench.theirs(one, _JOINT.join(texts)))
        cells["vLLM's mark, our pool"].append(bench.pooled(one.scheme, texts))
    for one, texts in _groups(bench, CONTEXT, row):
        cells["pool"].append(bench.pooled(one.scheme, texts))
        cells["joined"].append(bench.ours(one, _JOINT.join(texts)))
        cells["pool, with the model"].append(bench.pooled(one.scheme, texts, Reader.MODEL))
    return {name: summary(scores) for name, scores in cells.items()}


def several_answers(bench: Bench) -> dict[str, Any]:
    bench.read_whole_answers()
    return {str(row): _row(bench, row) for row in _ROWS}


def continued(bench: Bench) -> dict[str, Any]:
    """Answers of 128 tokens, by the text alone: from four requests, from one, and from a repeat."""
    results: dict[str, Any] = {}
    for name, writer in {"continued": CONTINUED, "unbroken": CONTEXT, "repeat": REPEATED}.items():
        answers = bench.answers(writer, among=ONE_ROUND)
        texts = [(answer, bench.text(answer, CONTINUED.max_tokens)) for answer in answers]
        results[name] = summary([bench.ours(*each) for each in texts])
    return results


def among_human_texts(bench: Bench) -> dict[str, Any]:
    """10 marked answers of 100 tokens in a pool with 90 human texts, by the text alone."""
    row = Row(10, 100)
    human = bench.human_posts(90, row.tokens)
    groups = _groups(bench, CONTEXT, row)
    return summary([bench.pooled(one.scheme, texts + human) for one, texts in groups])


def spans(bench: Bench) -> dict[str, Any]:
    """What the spans of a match cover, where four answers take turns with human paragraphs."""
    human = cycle(bench.human_posts(200, 40))
    shares = defaultdict(list)
    for one, texts in _groups(bench, CONTEXT, Row(4, 100)):
        pieces = [piece + _JOINT for text in texts for piece in (next(human), text)]
        found = bench.result(one, "".join(pieces))
        shares["found"].append(found.watermarked)
        if found.watermarked:
            is_marked = np.repeat(np.arange(len(pieces)) % 2 == 1, list(map(len, pieces)))
            is_shown = np.zeros_like(is_marked)
            for span in found.spans:
                is_shown[span.start : span.end] = True
            shares["of the answers"].append(is_shown[is_marked].mean())
            shares["of the human text"].append(is_shown[~is_marked].mean())
    return {name: mean(each) for name, each in shares.items()}
