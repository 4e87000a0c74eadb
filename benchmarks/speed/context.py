"""Context keys: a sampling step beside the ring's, and detection beside vLLM's detector."""

from itertools import product
from typing import Any

import numpy as np

from benchmarks.evaluation.corpus import Corpus
from benchmarks.evaluation.schemes import SynthId
from benchmarks.evaluation.small_models import MARKS, chat_answers
from benchmarks.speed.likelihood import pieces
from benchmarks.speed.sampling import CUTS, real_logits
from benchmarks.speed.timing import race, ratio, scaled
from testbed.marking import Wepa, WepaContext
from testbed.prompts import articles
from wepa_kernels import usable_cores
from wepa_kernels.layout import History, marker_table
from wepa_vllm import Detector
from wepa_vllm.key import entry_of
from wepa_vllm.requests import SubkeyTable

_MARKER = marker_table([[2**20]])  # it never comes, so all of the output is searched for it


def _step(scheme: Any, outputs: list[list[int]]) -> Any:
    """On a CPU, as the engine runs it: only a context key needs the first call."""
    from wepa_kernels.cpu.contexts import fill
    from wepa_kernels.cpu.sampling import sample

    rows = len(outputs)
    key = entry_of(scheme.key).automaton
    table = SubkeyTable([key], rows)
    slots = np.arange(rows)
    requests = np.array([table.request(key, b"%d" % row, CUTS["top-p"]) for row in slots])
    requests["fresh_share"] = 0  # a fresh position would skip the search
    positions = np.full(rows, len(outputs[0]))
    no_drafts = np.zeros(rows, np.int32)
    tokens = np.array([[0, *output] for output in outputs], np.int32)
    history = History(tokens, no_drafts, no_drafts, _MARKER)

    def step(logits: Any) -> None:
        if requests["lanes"][0]:
            fill(table.subkeys, requests, slots, positions, history)
        sample(logits, requests, slots, positions, table.subkeys, usable_cores())

    return step


def sampling(model: str, text: str, tokens: list[int]) -> list[dict[str, Any]]:
    results = []
    for vocabulary in (49_152, 151_936):
        logits = real_logits(model, text, vocabulary).numpy()
        for rows, length in product((1, 32), (200, 32_000)):
            outputs = pieces(tokens, rows, length)
            schemes = {"ring": Wepa(), "context": WepaContext()}
            steps = {name: _step(scheme, outputs) for name, scheme in schemes.items()}
            times = race(steps, lambda some=logits[-rows:]: (some.copy(),))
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
    for mark, scheme in MARKS.items():
        ours = Detector(scheme.key, corpus.name, threads=1)
        for name, texts in _texts(corpus, tokens, scheme).items():
            times = race(entrants(ours, texts), seconds=3)
            results[f"{mark}, {name}"] = {
                **{side: scaled(its, 1 / len(texts)) for side, its in times.items()},
                "time_over_vllm": ratio(times, "wepa", "vllm"),
                "time_over_tokenizer": ratio(times, "wepa", "tokenizer"),
            }
    return results
