"""Which edits to the large model's answers are doubted, and how many untouched answers are."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.evaluation import slanders
from benchmarks.evaluation.bench import HALF_A_ROUND, Bench, Reader, tasks_for
from benchmarks.evaluation.writers import HOT
from testbed.large_model import CONTEXT, Answer
from wepa_serve.measuring import handling
from wepa_serve.measuring.intervals import share
from wepa_vllm import Span

TOKENS = 128
_FEW = slice(20)
_READERS = {"with the prompt": Reader.PROMPT, "without": Reader.MODEL}


@dataclass(frozen=True)
class Edited:
    answer: Answer
    text: str
    places: dict[str, range]


def edited(bench: Bench, some: Sequence[Answer]) -> Iterator[Edited]:
    """The answers that are prose, each with up to four edits. New words come from all of them."""
    texts = {answer.task: bench.text(answer, TOKENS) for answer in some}
    words = sorted(set(re.findall(r"\b[a-z]{5,}\b", " ".join(texts.values()))))
    for answer in some:
        if answer.task.kind != "code":
            rng = np.random.default_rng(int(answer.task.id, 16))
            yield Edited(answer, *slanders.edited(texts[answer.task], words, rng))


def _touches(spans: Sequence[Span], place: range) -> bool:
    return any(span.start < place.stop and place.start < span.end for span in spans)


def _untouched(bench: Bench, some: list[Answer], form: handling.Form | None = None) -> Any:
    """Of the answers that match, the share that shows any doubt."""
    doubts = defaultdict(list)
    for answer in some:
        text = bench.text(answer)
        text = form(text, np.random.default_rng(0)) if form else text
        for name, reader in _READERS.items():
            if (found := bench.result(answer, text, reader)).watermarked:
                doubts[name].append(bool(found.doubted))
    return {reader: share(each) for reader, each in doubts.items()}


def _edits(bench: Bench, some: list[Answer]) -> Any:
    """The share of edits that lies in a span, and of those, the share that is doubted."""
    hits: Any = defaultdict(lambda: defaultdict(list))
    for each in edited(bench, some):
        for name, reader in _READERS.items():
            found = bench.result(each.answer, each.text, reader)
            for kind, place in each.places.items() if found.watermarked else ():
                hits[name]["in a span"].append(_touches(found.spans, place))
                if hits[name]["in a span"][-1]:
                    hits[name][kind].append(_touches(found.doubted or (), place))
    return {reader: {kind: share(v) for kind, v in of.items()} for reader, of in hits.items()}


def doubted_words(bench: Bench) -> dict[str, Any]:
    return {
        "untouched": _untouched(bench, bench.answers(CONTEXT, among=tasks_for(Reader.PROMPT))),
        "edits": _edits(bench, bench.answers(CONTEXT, among=HALF_A_ROUND)),
    }


def doubts_in_hard_cases(bench: Bench) -> dict[str, Any]:
    """Untouched answers that are hot, or whose Markdown was rendered."""
    return {
        "temperature 1": _untouched(bench, bench.answers(HOT, among=_FEW)),
        "Markdown rendered": _untouched(
            bench, bench.answers(CONTEXT, among=_FEW), handling.rendered
        ),
    }
