"""What an operator meets: real text, decoded and tokenized again, beside vLLM's own watermark."""

import sysconfig
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import trange

from benchmarks.evaluation import contenders, schemes
from benchmarks.evaluation.corpus import Answer, Corpus
from benchmarks.evaluation.edits import edit, sentences, words
from benchmarks.evaluation.schemes import VllmGumbel, Wepa
from benchmarks.evaluation.statistics import median, share, summary
from wepa_vllm import Detector
from wepa_vllm.detection.candidates import tokenize
from wepa_vllm.detection.options import Options
from wepa_vllm.detection.pipeline import Pipeline
from wepa_vllm.key import entry_of

Attack = Callable[[Answer, np.random.Generator], str]


def token_edits(corpus: Corpus, length: int, rate: float) -> Attack:
    pool = range(corpus.vocabulary)
    return lambda answer, rng: corpus.decode(edit(answer.tokens[:length], rate, pool, rng)[0])


def word_edits(corpus: Corpus, rate: float) -> Attack:
    """New words come from human text, at their natural frequencies."""
    pool = [word for article in corpus.articles for word in words(corpus.decode(article))]
    return lambda answer, rng: "".join(
        edit(words(corpus.decode(answer.tokens)), rate, pool, rng)[0]
    )


def sentence_edits(corpus: Corpus, kind: str) -> Attack:
    pool = [part for article in corpus.articles for part in sentences(corpus.decode(article))]

    def attack(answer: Answer, rng: np.random.Generator) -> str:
        parts = sentences(corpus.decode(answer.tokens))
        if kind == "shuffle":
            return "".join(rng.permutation(parts))
        return "".join(edit(parts, 0.3, pool, rng, [kind])[0])

    return attack


def attacked(answers: list[Answer], attack: Attack) -> list[str]:
    return [attack(answer, np.random.default_rng(n)) for n, answer in enumerate(answers)]


def power(corpus: Corpus) -> dict[str, Any]:
    entrants = {
        contenders.VLLM: contenders.peer(corpus, VllmGumbel()),
        "WEPA, text alone": contenders.wepa(corpus, Wepa()),
        "WEPA with the model": contenders.wepa(corpus, Wepa(), model="model"),
    }
    prompted = {"WEPA with the model and prompt": contenders.wepa(corpus, Wepa(), model="prompt")}
    no_model = dict(list(entrants.items())[:2])
    cases = [  # longer texts first, so that their model views serve the shorter
        ("chat, 200 tokens", token_edits(corpus, 200, 0), entrants | prompted),
        ("chat, 100 tokens", token_edits(corpus, 100, 0), entrants | prompted),
        ("chat, 200 tokens, 10% edited", token_edits(corpus, 200, 0.1), entrants),
        ("chat, 200 tokens, 10% of words edited", word_edits(corpus, 0.1), entrants),
        *(
            (f"news, 50 tokens, {rate:.0%} edited", token_edits(corpus, 50, rate), no_model)
            for rate in (0, 0.2, 0.4)
        ),
    ]
    results: dict[str, Any] = {}
    for case, attack, chosen in cases:
        for name, contender in chosen.items():
            scheme, count = contender.scheme, corpus.count
            chat = case.startswith("chat")
            answers = corpus.chat(scheme, count, 200) if chat else corpus.news(scheme, count, 50)
            scores = contender.score(attacked(answers, attack), [a.prompt for a in answers])
            results.setdefault(case, {})[name] = summary(scores)
    return results


def human_texts(corpus: Corpus, length: int = 128) -> dict[str, list[str]]:
    """News, and from Python's own library: code, character tables and its licence."""
    library = Path(sysconfig.get_path("stdlib"))
    sources = {
        "code": ["argparse.py", "json/decoder.py", "heapq.py"],
        "tables": ["encodings/cp437.py", "html/entities.py", "encodings/aliases.py"],
        "boilerplate": ["LICENSE.txt"],
    }
    texts = {
        "news": [corpus.decode(ids[:length]) for ids in corpus.articles[: corpus.count * 2 // 5]]
    }
    for kind, names in sources.items():
        ids = corpus.encode("".join((library / name).read_text("utf-8") for name in names))
        starts = np.linspace(0, len(ids) - length, corpus.count // 5, dtype=int)
        texts[kind] = [corpus.decode(ids[start : start + length]) for start in starts]
    return texts


def false_positives(corpus: Corpus) -> dict[str, Any]:
    kinds = human_texts(corpus)
    texts = [text for each in kinds.values() for text in each]
    labels = np.array([kind for kind, each in kinds.items() for _ in each])
    inputs = [tokenize(text, corpus.text_tokenizer) for text in texts]
    results = {}
    for name, model in (("text alone", None), ("with the model", corpus)):

        def run(model: Any = model) -> list[list[float]]:
            pipelines = (
                Pipeline([entry_of(schemes.key(seed=1 + n))], corpus.text_tokenizer, model)
                for n in trange(corpus.count, desc="keys", leave=False, mininterval=5)
            )
            return [[found.p_value for found in each.test(inputs, Options())] for each in pipelines]

        p = np.array(corpus.store.get("null", (contenders.detector_version(), name, texts), run))
        results[name] = {
            **{f"at_{alpha:g}": share(p.ravel() <= alpha) for alpha in (0.1, 0.01, 1e-3, 1e-4)},
            "by_kind_at_0.001": {
                kind: share(p[:, labels == kind].ravel() <= 1e-3) for kind in kinds
            },
        }
    return results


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
