"""Context keys: a sampling step beside the ring's, and detection beside vLLM's detector."""

from functools import partial
from itertools import product
from typing import Any

import numpy as np

from benchmarks.evaluation.corpus import Corpus
from benchmarks.evaluation.predictable import MARKS
from benchmarks.speed.likelihood import pieces
from benchmarks.speed.sampling import CUTS, real_logits
from benchmarks.speed.timing import race, ratio, scaled
from testbed.marking import Wepa, WepaContext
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


def detection(corpus: Corpus, tokens: list[int]) -> dict[str, Any]:
    """Each kind of key on strings, with one thread and no model. Both sides tokenize."""
    from vllm.v1.watermarking import GumbelWatermarkDetector

    gumbel = GumbelWatermarkDetector(1)
    human = list(map(corpus.decode, pieces(tokens, 200, 256)))

    def theirs(texts: list[str]) -> None:
        for text in texts:
            gumbel.detect(corpus.text_tokenizer.ids(text))

    results = {}
    for mark, scheme in MARKS.items():
        ours = Detector(scheme.key, corpus.name, threads=1)
        marked = [corpus.decode(answer.tokens) for answer in corpus.chat(scheme, 64, 200)]
        for name, texts in (("human texts", human), ("marked chat answers", marked)):
            entrants = {"wepa": partial(ours.detect, texts), "vllm": partial(theirs, texts)}
            times = race(entrants, seconds=8)
            each = {side: scaled(its, 1 / len(texts)) for side, its in times.items()}
            results[f"{mark}, {name}"] = each | {"times_faster": ratio(times, "vllm", "wepa")}
    return results
