"""What an operator meets: real text, decoded and tokenized again, beside vLLM's own watermark."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

from benchmarks.evaluation import contenders
from benchmarks.evaluation.contenders import VLLM
from benchmarks.evaluation.corpus import Answer, Corpus
from benchmarks.evaluation.schemes import VllmGumbelLate
from benchmarks.evaluation.statistics import summary
from testbed.marking import Wepa
from testbed.model import CHAT, NEWS
from wepa_serve.measuring import handling
from wepa_serve.measuring.edits import edit, of_words, sentences, words
from wepa_serve.measuring.intervals import median, share
from wepa_vllm import Detector

_WEPA = {
    "": "WEPA, text alone",
    "model": "WEPA with the model",
    "prompt": "WEPA with the model and prompt",
}
_NO_PROMPT = "", "model"

Attack = Callable[[Answer, np.random.Generator], str]


def token_edits(corpus: Corpus, length: int, rate: float) -> Attack:
    pool = range(corpus.vocabulary)
    return lambda answer, rng: corpus.decode(edit(answer.tokens[:length], rate, pool, rng)[0])


def word_edits(corpus: Corpus, rate: float) -> Attack:
    """New words come from human text, at their natural frequencies."""
    pool = [word for article in corpus.articles for word in words(corpus.decode(article))]
    return lambda answer, rng: of_words(corpus.decode(answer.tokens), rate, pool, rng)


def handled(corpus: Corpus, form: handling.Form) -> Attack:
    return lambda answer, rng: form(corpus.decode(answer.tokens), rng)


def attacked(answers: list[Answer], attack: Attack) -> list[str]:
    return [attack(answer, np.random.default_rng(n)) for n, answer in enumerate(answers)]


def _row(
    corpus: Corpus,
    answers: Callable[[Any], list[Answer]],
    attack: Attack,
    models: Sequence[str],
    strict: bool = False,
) -> dict[str, Any]:
    """vLLM's detector and ours. With `strict`, also at alpha 1e-6."""
    row = {}
    for name, model in {VLLM: None, **{_WEPA[model]: model for model in models}}.items():
        scheme = VllmGumbelLate() if model is None else Wepa()
        own = answers(scheme)
        texts, prompts = attacked(own, attack), [answer.prompt for answer in own]
        at = {
            alpha: contenders.peer(corpus, scheme)
            if model is None
            else contenders.wepa(corpus, scheme, model=model, alpha=alpha)
            for alpha in (1e-3, 1e-6)
        }
        row[name] = summary(at[1e-3].score(texts, prompts))
        if strict:
            row[name]["at_1e-6"] = share(np.array(at[1e-6].score(texts, prompts)) <= -6)
    return row


def power(corpus: Corpus) -> dict[str, Any]:
    chat = partial(corpus.chat, count=corpus.count, length=200)
    news = partial(corpus.news, count=corpus.count, length=50)
    cases = {  # longer texts first, so that their model views serve the shorter
        **{f"chat, {n} tokens": (chat, token_edits(corpus, n, 0), _WEPA) for n in (200, 100, 50)},
        **{
            f"chat, 200 tokens, {rate:.0%} of words edited": (
                chat,
                word_edits(corpus, rate),
                _NO_PROMPT,
            )
            for rate in (0.1, 0.2)
        },
        "chat, 200 tokens, 10% random tokens": (chat, token_edits(corpus, 200, 0.1), _NO_PROMPT),
        **{
            f"news, 50 tokens, {rate:.0%} random tokens": (
                news,
                token_edits(corpus, 50, rate),
                [""],
            )
            for rate in (0, 0.2, 0.4)
        },
    }
    return {name: _row(corpus, *case, strict=True) for name, case in cases.items()}


def forms(corpus: Corpus) -> dict[str, handling.Form]:
    pool = [part for article in corpus.articles for part in sentences(corpus.decode(article))]
    return {
        "as written": lambda text, _: text,
        **handling.REVERSIBLE,
        **handling.LOSSY,
        "a fifth of the sentences cut out": handling.sentence_edits("deletion", pool),
        "a fifth as many put in": handling.sentence_edits("insertion", pool),
        **handling.REORDERED,
    }


def travel(corpus: Corpus) -> dict[str, Any]:
    """Chat answers of 200 tokens, in each form that handling gives them."""
    chat = partial(corpus.chat, count=corpus.count, length=200)
    return {
        name: _row(corpus, chat, handled(corpus, form), _NO_PROMPT)
        for name, form in forms(corpus).items()
    }


def second_model(corpus: Corpus) -> dict[str, Any]:
    """Another family, which the weights never saw: it continues news at chat's temperature."""
    continued = partial(
        corpus.answers, prompts=corpus.news_prompts[: corpus.count], sampling=CHAT, length=60
    )
    return {
        f"{length} tokens": _row(corpus, continued, token_edits(corpus, length, 0), _WEPA)
        for length in (60, 30)
    }


def random_ids(corpus: Corpus) -> dict[str, Any]:
    """50 ids that mean nothing, each drawn from 25 (3.2 nats), with 40% of them edited."""
    rng, count, pool = np.random.default_rng(0), 4 * corpus.count, range(corpus.vocabulary)
    sampler, tokens = Wepa().sampler(NEWS, seed=0), torch.zeros(count, 50, dtype=torch.long)
    for position in range(tokens.shape[1]):
        choices = torch.tensor(rng.integers(corpus.vocabulary, size=(count, 25)))
        logits = torch.full((count, corpus.vocabulary), -torch.inf).scatter(1, choices, 0.0)
        tokens[:, position] = sampler(logits, tokens[:, :position])
    texts = [edit(row, 0.4, pool, rng)[0] for row in tokens.tolist()]
    return {
        name: summary([found.log10_p_value for found in Detector(Wepa().key, given).detect(texts)])
        for name, given in (("with a tokenizer", corpus.tokenizer), ("without", None))
    }


def documents(corpus: Corpus) -> dict[str, Any]:
    """Marked pieces in human text, with no model. Overlap is that of the spans with the truth."""
    answers = corpus.long_news()[Wepa()]
    human = [token for article in corpus.articles for token in article]
    detector = Detector(Wepa().key, corpus.tokenizer)

    def pieces(n: int, case: str) -> list[tuple[list[int], bool]]:
        around, own = human[n * 2000 :][:5000], answers[n].tokens
        if case == "100 marked tokens in 5,000 human ones":
            return [(around[: 300 * n], False), (own[:100], True), (around[300 * n :], False)]
        if case == "60 tokens from the middle of an answer":
            return [(own[70:130], True)]
        second, third = answers[n - 1].tokens, answers[n - 2].tokens
        return [(own[:60], True), (second[:60], True), (around[:200], False), (third[:60], True)]

    results = {}
    for case in (
        "100 marked tokens in 5,000 human ones",
        "60 tokens from the middle of an answer",
        "three answers and human text pasted together",
    ):
        found, overlaps = [], []
        for n in range(len(answers)):
            parts = [(corpus.decode(ids), marked) for ids, marked in pieces(n, case)]
            truth = np.concatenate([np.full(len(text), marked) for text, marked in parts])
            (result,) = detector.detect(["".join(text for text, _ in parts)])
            shown = np.zeros_like(truth)
            for span in result.spans:
                shown[span.start : span.end] = True
            found.append(result.watermarked)
            overlaps.append((shown & truth).sum() / (shown | truth).sum())
        results[case] = {"found": share(found), "overlap": median(overlaps)}
    return results
