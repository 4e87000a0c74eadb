"""Which edits to the large model's answers are doubted, and how many untouched answers are."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from benchmarks.evaluation import slanders
from benchmarks.evaluation.adding_up import Bench
from benchmarks.evaluation.writers import HOT
from testbed.large_model import CONTEXT, Answer, Writer
from wepa_serve.measuring import handling
from wepa_serve.measuring.intervals import share
from wepa_vllm import Detection, Span

TOKENS = 128
_EDITED = 50  # tasks; each costs two passes of the large model
_FEW = 20
_READERS = {"with the prompt": True, "without": False}


@dataclass(frozen=True)
class Edited:
    answer: Answer
    text: str
    places: dict[str, range]


def answers(bench: Bench, writer: Writer, count: int) -> list[Answer]:
    return bench.model.answers(replace(writer, max_tokens=TOKENS), bench.tasks[:count])


def edited(bench: Bench, some: Sequence[Answer]) -> Iterator[Edited]:
    """The answers that are prose, each with up to four edits. New words come from all of them."""
    texts = {answer.task: bench.text(answer, TOKENS) for answer in some}
    words = sorted(set(re.findall(r"\b[a-z]{5,}\b", " ".join(texts.values()))))
    for answer in some:
        if answer.task.kind != "code":
            rng = np.random.default_rng(int(answer.task.id, 16))
            yield Edited(answer, *slanders.edited(texts[answer.task], words, rng))


def _result(bench: Bench, answer: Answer, text: str, with_prompt: bool) -> Detection:
    return bench.result(answer.scheme, text, True, answer.task.prompt if with_prompt else "")


def _touches(spans: Sequence[Span], place: range) -> bool:
    return any(span.start < place.stop and place.start < span.end for span in spans)


def _untouched(bench: Bench, some: list[Answer], form: handling.Form | None = None) -> Any:
    """Of the answers that match, the share that shows any doubt."""
    doubts = defaultdict(list)
    for answer in some:
        text = bench.text(answer, len(answer.tokens))
        text = form(text, np.random.default_rng(0)) if form else text
        for reader, with_prompt in _READERS.items():
            if (found := _result(bench, answer, text, with_prompt)).watermarked:
                doubts[reader].append(bool(found.doubted))
    return {reader: share(each) for reader, each in doubts.items()}


def _edits(bench: Bench, some: list[Answer]) -> Any:
    """The share of edits that lies in a span, and of those, the share that is doubted."""
    hits: Any = defaultdict(lambda: defaultdict(list))
    for each in edited(bench, some):
        for reader, with_prompt in _READERS.items():
            found = _result(bench, each.answer, each.text, with_prompt)
            for kind, place in each.places.items() if found.watermarked else ():
                hits[reader]["in a span"].append(_touches(found.spans, place))
                if hits[reader]["in a span"][-1]:
                    hits[reader][kind].append(_touches(found.doubted or (), place))
    return {reader: {kind: share(v) for kind, v in of.items()} for reader, of in hits.items()}


def doubted_words(bench: Bench) -> dict[str, Any]:
    bench.read_whole_answers()
    usual = bench.answers(CONTEXT)
    hot = answers(bench, HOT, _FEW)
    wrapped = handling.REVERSIBLE["wrapped and quoted"]
    return {
        "as written": {
            "untouched": _untouched(bench, usual),
            "edits": _edits(bench, usual[:_EDITED]),
        },
        "temperature 1": {"untouched": _untouched(bench, hot), "edits": _edits(bench, hot)},
        "wrapped and quoted": {"untouched": _untouched(bench, usual[:_FEW], wrapped)},
        "Markdown rendered": {"untouched": _untouched(bench, usual[:_FEW], handling.rendered)},
    }
