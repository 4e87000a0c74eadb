"""The demo model, and a second family that the weights never saw, under each kind of mark."""

from collections.abc import Callable
from typing import Any

from benchmarks.evaluation import contenders
from benchmarks.evaluation.changes import in_form, word_edits
from benchmarks.evaluation.corpus import Answer, Corpus
from benchmarks.evaluation.schemes import VllmGumbel
from benchmarks.evaluation.statistics import summary
from testbed.marking import Wepa, WepaContext
from testbed.model import CHAT
from wepa_serve.measuring import handling

MARKS = {
    "ring": Wepa(),
    "context key": WepaContext(),
    "vLLM's mark, our detector": VllmGumbel(),
}
CHAT_TOKENS = 100
_READERS = {"": "text alone", "model": "with the model"}
_SECOND_FAMILY = "openai-community/gpt2"
_ITS_SMALL_READER = "distilbert/distilgpt2"  # which has the same tokenizer


def chat_answers(corpus: Corpus, scheme: Any) -> list[Answer]:
    return corpus.chat(scheme, corpus.count, CHAT_TOKENS)


def changed(corpus: Corpus, answers: list[Answer], form: handling.Form) -> list[str]:
    return in_form((corpus.decode(answer.tokens) for answer in answers), form)


def _cells(corpus: Corpus, texts_of: Callable[[Any], list[str]]) -> dict[str, Any]:
    """vLLM's mark under its own detector, and each mark under ours."""
    no_prompts = [None] * corpus.count
    theirs = contenders.peer(corpus, VllmGumbel())
    cells = {contenders.VLLM: summary(theirs.score(texts_of(theirs.scheme), no_prompts))}
    for mark, scheme in MARKS.items():
        for model, reader in _READERS.items():
            ours = contenders.wepa(corpus, scheme, model=model)
            cells[f"{mark}, {reader}"] = summary(ours.score(texts_of(scheme), no_prompts))
    return cells


def demo_model(corpus: Corpus) -> dict[str, Any]:
    human = list(map(corpus.decode, corpus.articles))

    def chat(form: handling.Form) -> dict[str, Any]:
        return _cells(corpus, lambda scheme: changed(corpus, chat_answers(corpus, scheme), form))

    def news(scheme: Any) -> list[Answer]:
        return corpus.news(scheme, corpus.count, 50)

    heavy_edits = word_edits(human, 0.4)
    return {
        "chat": chat(lambda text, _: text),
        "chat, 10% of words edited": chat(word_edits(human, 0.1)),
        "news, 40% of words edited": _cells(
            corpus, lambda s: changed(corpus, news(s), heavy_edits)
        ),
        "news, 8 tokens": _cells(corpus, lambda s: [corpus.decode(a.tokens[:8]) for a in news(s)]),
    }


def second_family(corpus: Corpus) -> dict[str, Any]:
    """It continues news for 40 tokens, at chat's temperature."""
    writer = corpus.of_model(_SECOND_FAMILY)
    prompts = writer.news_prompts[: corpus.count]

    def texts_of(scheme: Any) -> list[str]:
        return [writer.decode(each.tokens) for each in writer.answers(scheme, prompts, CHAT, 40)]

    cells = _cells(writer, texts_of)
    small = corpus.of_model(_ITS_SMALL_READER)
    for mark, scheme in MARKS.items():
        scores = contenders.wepa(small, scheme, model="model").score(texts_of(scheme), prompts)
        cells[f"{mark}, with a smaller model"] = summary(scores)
    return cells
