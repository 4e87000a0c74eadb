"""The large model's answers after edits, after handling, and after the model rewrote them."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import cycle
from typing import Any

import numpy as np

from benchmarks.evaluation.bench import Bench, Reader
from benchmarks.evaluation.statistics import summary
from benchmarks.evaluation.writers import REWRITING, VLLM
from testbed import tools
from testbed.large_model import CONTEXT, EVEN_LANES, Answer
from testbed.tasks import Task
from wepa_serve.measuring import handling
from wepa_serve.measuring.edits import of_words, sentences, words
from wepa_serve.measuring.intervals import mean
from wepa_vllm.detection.common.options import DEFAULT_ALPHA, Options

_REWRITTEN = 16  # chat answers, under one key
_REWRITTEN_TOKENS = 128
_POOL = 8
_POOLS = 40
_RUN = 3  # tokens: the shortest context and the token that it marks
_REWRITES = {
    "as written": [],
    "paraphrased": ["Paraphrase this text. Keep its meaning, but use different words."],
    "into French and back": ["Translate this text into French.", "Translate this into English."],
}


def forms(human: Sequence[str]) -> dict[str, handling.Form]:
    """New sentences come from the human texts."""
    pool = [part for text in human for part in sentences(text)]
    return {
        "as written": lambda text, _: text,
        **handling.REVERSIBLE,
        **handling.LOSSY,
        "a fifth of the sentences cut out": handling.sentence_edits("deletion", pool),
        "a fifth as many put in": handling.sentence_edits("insertion", pool),
        **handling.REORDERED,
    }


def word_edits(human: Sequence[str], rate: float) -> handling.Form:
    """New words come from the human texts, at their natural frequencies."""
    pool = [word for text in human for word in words(text)]
    return lambda text, rng: of_words(text, rate, pool, rng)


def in_form(texts: Iterable[str], form: handling.Form) -> list[str]:
    """Each text has random numbers of its own, the same in every run."""
    return [form(text, np.random.default_rng(n)) for n, text in enumerate(texts)]


def changed(bench: Bench, answers: list[Answer], form: handling.Form) -> list[tuple[Answer, str]]:
    return list(zip(answers, in_form(map(bench.text, answers), form), strict=True))


def _row(bench: Bench, form: handling.Form, kind: str | None) -> dict[str, Any]:
    ours = changed(bench, bench.answers(CONTEXT, kind), form)
    theirs = changed(bench, bench.answers(VLLM, kind), form)
    return {
        "context key": summary([bench.ours(*each) for each in ours]),
        "vLLM": summary([bench.theirs(*each) for each in theirs]),
        "vLLM's mark, our detector": summary([bench.ours(*each) for each in theirs]),
    }


def travel(bench: Bench) -> dict[str, Any]:
    """Chat answers in each form that handling gives them, by the text alone."""
    human = bench.human_posts(100, 200)
    return {name: _row(bench, form, "chat") for name, form in forms(human).items()}


def through_tools(bench: Bench) -> dict[str, Any]:
    """The same, for what chat tools, terminals and streams make of them."""

    def row(form: tools.Form) -> dict[str, Any]:
        return _row(bench, lambda text, _: form(text), "chat")

    return {name: row(form) for name, form in tools.FORMS.items()}


def edits(bench: Bench) -> dict[str, Any]:
    human = bench.human_posts(100, 200)
    return {f"{rate:.0%}": _row(bench, word_edits(human, rate), None) for rate in (0.1, 0.2)}


def rewritten(bench: Bench, texts: list[str], instructions: list[str]) -> list[str]:
    for instruction in instructions:
        tasks = [Task("rewrite", f"{instruction}\n\n{text}") for text in texts]
        texts = list(map(bench.text, bench.model.answers(REWRITING, tasks)))
    return texts


def _kept(bench: Bench, before: str, after: str) -> float:
    """The share of a text's runs of tokens that are still there."""
    old, new = (
        {tuple(ids[at : at + _RUN]) for at in range(len(ids) - _RUN + 1)}
        for ids in map(bench.model.tokenizer.ids, (before, after))
    )
    return len(old & new) / max(1, len(old))


def rewrites(bench: Bench) -> dict[str, Any]:
    """The same model rewrites them, with no mark."""
    answers = bench.answers(EVEN_LANES, "chat", slice(_REWRITTEN))
    originals = [bench.text(answer, _REWRITTEN_TOKENS) for answer in answers]
    results: dict[str, Any] = {}
    for name, instructions in _REWRITES.items():
        texts = rewritten(bench, originals, instructions)
        pairs = zip(originals, texts, strict=True)
        results[name] = {"runs kept": mean([_kept(bench, *pair) for pair in pairs])}
        for reader in (Reader.NONE, Reader.MODEL):
            alone = [bench.ours(*pair, reader) for pair in zip(answers, texts, strict=True)]
            rng = np.random.default_rng(0)
            groups = (
                [texts[n] for n in rng.permutation(len(texts))[:_POOL]] for _ in range(_POOLS)
            )
            pooled = [bench.pooled(answers[0].scheme, group, reader) for group in groups]
            results[name] |= {reader: summary(alone), f"pool, {reader}": summary(pooled)}
    return results


def _hard_rows(bench: Bench) -> Iterator[tuple[str, list[tuple[Answer, str]]]]:
    answers = bench.answers(CONTEXT)
    for tokens in (None, 100, 50):
        yield f"{tokens or 'all'} tokens", [(each, bench.text(each, tokens)) for each in answers]
    human = bench.human_posts(100, 200)
    some = {f"{rate:.0%} of words edited": word_edits(human, rate) for rate in (0.1, 0.2)}
    for name, form in (some | handling.LOSSY | handling.REORDERED).items():
        yield name, changed(bench, answers, form)
    posts = cycle(bench.human_posts(100, 120))
    yield "after human text", [(each, f"{next(posts)}\n\n{bench.text(each)}") for each in answers]


def first_look(bench: Bench) -> dict[str, Any]:
    """How many matches the first look costs. At an alpha above the default there is none."""
    results: Any = defaultdict(lambda: defaultdict(int))
    for name, texts in _hard_rows(bench):
        for answer, text in texts:
            pipeline = bench.pipeline(answer.scheme)
            item = pipeline.tokenize(text)
            for label, factor in (("with", 1), ("without", 1.000001)):
                (found,) = pipeline.test([item], Options(alpha=DEFAULT_ALPHA * factor))
                results[name][label] += found.watermarked
            results[name]["texts"] += 1
    return results
