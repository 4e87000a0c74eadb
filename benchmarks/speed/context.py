"""Context keys: a sampling step beside the ring's, and detection beside vLLM's detector."""

from functools import partial
from itertools import product
from typing import Any

import numpy as np

from benchmarks.evaluation.corpus import Corpus
from benchmarks.evaluation.schemes import SynthId
from benchmarks.evaluation.small_models import MARKS, chat_answers
from benchmarks.speed.likelihood import pieces
from benchmarks.speed.sampling import CUTS, real_logits
from benchmarks.speed.timing import DEVICE, race, ratio, scaled
from testbed.marking import Wepa, WepaContext
from testbed.prompts import articles
from wepa_vllm import Detector
from wepa_vllm.key import entry_of
from wepa_vllm.selfcheck import long_step

_MARKS = MARKS | {"context key": WepaContext(main_lane=True)}  # as `wepa keygen` makes it


def sampling(model: str, text: str, tokens: list[int]) -> list[dict[str, Any]]:
    keys = {"ring": entry_of(Wepa().key), "context": entry_of(WepaContext().key)}
    results = []
    for vocabulary in (49_152, 151_936):
        logits = real_logits(model, text, vocabulary).to(DEVICE)
        for rows, length in product((1, 32), (200, 32_000)):
            outputs = np.array(pieces(tokens, rows, length), np.int32)
            steps = {
                name: long_step.step(DEVICE, CUTS["top-p"], outputs, key.automaton)
                for name, key in keys.items()
            }
            times = race(steps, lambda some=logits[-rows:]: (some.clone(),))
            case = {"vocabulary": vocabulary, "batch": rows, "output": length}
            results.append(case | times | {"time_over_ring": ratio(times, "context", "ring")})
    return results


def _texts(corpus: Corpus, tokens: list[int], scheme: Any) -> dict[str, list[str]]:
    manual = [token for piece in articles(None) for token in corpus.encode(piece)]

    def chat(writer: Any) -> list[str]:
        return [corpus.decode(answer.tokens) for answer in chat_answers(corpus, writer)]

    return {
        "news": list(map(corpus.decode, pieces(tokens, 200, 250))),
        "technical text": list(map(corpus.decode, pieces(manual, 200, 250))),
        "chat of another key": chat(SynthId()),
        "marked chat": chat(scheme),
    }


def detection(corpus: Corpus, tokens: list[int]) -> dict[str, Any]:
    """Each kind of key on strings, with one thread and no model. Both detectors tokenize."""
    from vllm.v1.watermarking import GumbelWatermarkDetector

    gumbel = GumbelWatermarkDetector(1)
    tokenize = corpus.text_tokenizer.ids

    def entrants(ours: Detector, texts: list[str]) -> dict[str, Any]:
        return {
            "wepa": lambda: ours.detect(texts),
            "vllm": lambda: [gumbel.detect(tokenize(text)) for text in texts],
            "tokenizer": lambda: list(map(tokenize, texts)),
        }

    results = {}
    for mark, scheme in _MARKS.items():
        ours = Detector(scheme.key, corpus.name, threads=1)
        for name, texts in _texts(corpus, tokens, scheme).items():
            times = race(entrants(ours, texts), seconds=3)
            results[f"{mark}, {name}"] = {
                **{side: scaled(its, 1 / len(texts)) for side, its in times.items()},
                "time_over_vllm": ratio(times, "wepa", "vllm"),
                "time_over_tokenizer": ratio(times, "wepa", "tokenizer"),
            }
    return results


def many_keys(corpus: Corpus, tokens: list[int]) -> dict[str, Any]:
    """A text of 1,000 human tokens under many keys, beside vLLM's detector under 50."""
    from vllm.v1.watermarking import GumbelWatermarkDetector

    theirs = [GumbelWatermarkDetector(seed) for seed in range(50)]
    keys = [WepaContext(seed=seed, main_lane=True).key for seed in range(5000)]
    ours = {count: Detector(keys[:count], corpus.name, threads=1) for count in (1, 50, 5000)}
    texts = list(map(corpus.decode, pieces(tokens, 4, 1000)))

    def under_their_keys() -> None:
        for ids in map(corpus.text_tokenizer.ids, texts):
            for detector in theirs:
                detector.detect(ids)

    entrants = {f"wepa, {count}": partial(each.detect, texts) for count, each in ours.items()}
    times = race(entrants | {"vllm, 50": under_their_keys}, seconds=10)
    return {
        **{side: scaled(its, 1 / len(texts)) for side, its in times.items()},
        "time_over_vllm": ratio(times, "wepa, 5000", "vllm, 50"),
    }
