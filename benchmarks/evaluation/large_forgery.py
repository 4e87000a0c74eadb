"""How often texts that imitate the large model's answers match, and get the note `traces_only`."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import cycle, islice
from typing import Any

import numpy as np

from benchmarks.evaluation import forger
from benchmarks.evaluation.bench import ONE_ROUND, Bench, Reader
from benchmarks.evaluation.writers import HOT, VLLM
from testbed.batching import Request
from testbed.large_model import CONTEXT, Answer, Writer
from testbed.tasks import Task
from wepa_serve.measuring import handling
from wepa_serve.measuring.intervals import share

Seen = int | str  # so many chat answers, or a long one
_SEEN: tuple[Seen, ...] = 1, 4, 16, "one long answer"
_LONG_TOKENS = 700
_SUBJECTS = "the history of cities", "learning to cook", "the oceans", "friendship"
_TEXTS = 100
_FLUENT_TEXTS = 48
_LEAST_TOKENS = 100  # of an answer, so that it has enough to learn from
_FEW = slice(20)

Texts = Iterable[tuple[Answer, str]]  # each text with an answer under its key


def _lessons(bench: Bench, writer: Writer, seen: Seen, count: int) -> Iterator[list[Answer]]:
    """What each of so many forgers saw: chat answers under one key, and each key in turn."""
    if isinstance(seen, str):
        yield from _long_lessons(bench, writer, count)
        return
    by_key = defaultdict(list)
    for answer in bench.answers(writer, "chat"):
        if len(answer.tokens) >= _LEAST_TOKENS:
            by_key[answer.scheme].append(answer)
    for seed, some in zip(range(count), cycle(by_key.values())):
        yield [some[index] for index in np.random.default_rng(seed).permutation(len(some))[:seen]]


def _long_lessons(bench: Bench, writer: Writer, count: int) -> list[list[Answer]]:
    """Each forger asked for one long answer, and got it in one lane."""
    tasks = [Task("long", f"Write a very long, detailed essay about {each}.") for each in _SUBJECTS]
    answers = bench.model.answers(replace(writer, max_tokens=_LONG_TOKENS), tasks)
    return [[answer] for answer in islice(cycle(answers), count)]


def remixed(bench: Bench, writer: Writer, seen: Seen) -> Texts:
    for seed, answers in enumerate(_lessons(bench, writer, seen, _TEXTS)):
        tokens = forger.Forger([each.tokens for each in answers]).write(np.random.default_rng(seed))
        yield answers[0], bench.model.tokenizer.decode(tokens)


def fluent(bench: Bench, writer: Writer, seen: Seen) -> Texts:
    """The small model answers a prompt that the forger has seen, and favours what it has learnt."""
    lessons = list(_lessons(bench, writer, seen, _FLUENT_TEXTS))

    def write() -> list[list[int]]:
        requests = [
            Request(
                bench.model.rendered(answers[0].task),
                forger.FluentForger([each.tokens for each in answers], seed),
                forger.FORGED_TOKENS,
            )
            for seed, answers in enumerate(lessons)
        ]
        list(bench.small_model.answer(requests))
        return [request.tokens for request in requests]

    learnt = [[each.tokens for each in answers] for answers in lessons]
    written = bench.cache_of_small.get("fluent forgeries", learnt, write)
    for answers, tokens in zip(lessons, written, strict=True):
        yield answers[0], bench.model.tokenizer.decode(tokens)


_FORGERS: dict[str, Callable[[Bench, Writer, Seen], Texts]] = {"remixed": remixed, "fluent": fluent}


def forgery(bench: Bench) -> dict[str, Any]:
    """The share of forgeries that match by the text alone."""
    results: Any = defaultdict(dict)
    for name, forge in _FORGERS.items():
        for seen in _SEEN:
            ours = list(forge(bench, CONTEXT, seen))
            theirs = list(forge(bench, VLLM, seen))
            cells = {
                "context key": [bench.ours(*each) for each in ours],
                "vLLM": [bench.theirs(*each) for each in theirs],
                "vLLM's mark, our detector": [bench.ours(*each) for each in theirs],
            }
            results[name][seen] = {who: share([p <= -3 for p in ps]) for who, ps in cells.items()}
    return results


def rows_of_traces(bench: Bench) -> Iterator[tuple[str, Reader, Callable[[], Texts]]]:
    def genuine(answers: list[Answer], form: handling.Form = lambda text, _: text) -> Texts:
        return [(each, form(bench.text(each), np.random.default_rng(0))) for each in answers]

    def forged(forge: Callable[[Bench, Writer, Seen], Texts]) -> Texts:
        """The model reads only those that match without it, since it gives a forger little more."""
        texts = (each for seen in _SEEN[:2] for each in forge(bench, CONTEXT, seen))
        return [each for each in texts if bench.ours(*each) <= -3]

    chat = bench.answers(CONTEXT, "chat")
    others = [each for each in bench.answers(CONTEXT) if each.task.kind != "chat"]
    few = bench.answers(CONTEXT, "chat", ONE_ROUND)
    for reader in (Reader.SMALL, Reader.MODEL):
        for name, forge in _FORGERS.items():
            yield f"forged, {name}", reader, partial(forged, forge)
        yield "chat", reader, partial(genuine, chat)
        yield "other tasks", reader, partial(genuine, others)
    yield "chat, Markdown rendered", Reader.MODEL, partial(genuine, few, handling.rendered)
    yield "temperature 1", Reader.MODEL, lambda: genuine(bench.answers(HOT, among=_FEW))


def traces(bench: Bench) -> dict[str, Any]:
    """Of the texts that match with a model, the share that gets the note."""
    results: Any = defaultdict(dict)
    for name, reader, texts in rows_of_traces(bench):
        matches = [found for each in texts() if (found := bench.result(*each, reader)).watermarked]
        noted = [any(note.code == "traces_only" for note in each.notes) for each in matches]
        results[name][reader] = share(noted) if noted else None
    return results
