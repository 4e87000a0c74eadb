"""The default test: beside vLLM's detector, as its input grows, and from a cold process."""

import contextlib
import subprocess
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.evaluation.corpus import Corpus
from benchmarks.evaluation.small_models import chat_answers
from benchmarks.speed.timing import DEVICE, race, ratio, scaled
from scripts.server import WEPA
from testbed.hostile import SHAPES
from testbed.marking import Wepa, WepaContext
from wepa_vllm import Detector, Key
from wepa_vllm.detection.common.options import Options
from wepa_vllm.detection.models.local import LocalModel
from wepa_vllm.detection.pipeline import Pipeline
from wepa_vllm.key import entry_of


def _key(seed: int = 0, states: int = 4096) -> Key:
    return Key(seed.to_bytes(32), states)


def pieces(tokens: list[int], count: int, length: int) -> list[list[int]]:
    """From anywhere in a text, which wraps round."""
    starts = np.random.default_rng(0).integers(len(tokens), size=count)
    return [np.take(tokens, range(start, start + length), mode="wrap").tolist() for start in starts]


def _chat_answers(corpus: Corpus) -> list[str]:
    return [corpus.decode(each.tokens) for each in chat_answers(corpus, Wepa())]


def against_vllm(corpus: Corpus, tokens: list[int]) -> dict[str, Any]:
    """Where the input is text, both sides tokenize it."""
    from vllm.v1.watermarking import GumbelWatermarkDetector

    gumbel, tokenizer = GumbelWatermarkDetector(1), corpus.text_tokenizer
    alone, ours = (Detector(Wepa().key, corpus.name, device=DEVICE, threads=n) for n in (1, None))
    ids = pieces(tokens, 1000, 256)

    def one_by_one(texts: list[str]) -> None:
        for text in texts:
            alone.detect([text])

    def theirs(items: list[Any]) -> None:
        for item in items:
            gumbel.detect(tokenizer.ids(item) if isinstance(item, str) else item)

    cases = {
        "chat answers, one by one": (_chat_answers(corpus), one_by_one),
        "human texts": (list(map(corpus.decode, ids)), ours.detect),
        "human texts as token ids": (ids, ours.detect),
    }
    results = {}
    for name, (items, detect) in cases.items():
        times = race({"wepa": partial(detect, items), "vllm": partial(theirs, items)}, seconds=15)
        each = {side: scaled(own, 1 / len(items)) for side, own in times.items()}
        results[name] = each | {"our_time_over_vllm": ratio(times, "wepa", "vllm")}
    return results


class _NoLock(contextlib.nullcontext):
    def acquire(self) -> None: ...

    def release(self) -> None: ...


def taking_turns(corpus: Corpus, tokens: list[int]) -> dict[str, float]:
    """The time for many texts on all cores, over that with no lock at which threads take turns."""

    def left_to_the_gil(job: Any) -> None:
        with patch("wepa_vllm.detection.pipeline.threading", Lock=_NoLock):
            job()

    texts = list(map(corpus.decode, pieces(tokens, 500, 256)))
    results = {}
    for name, scheme in (("ring", Wepa()), ("context", WepaContext())):
        job = partial(Detector(scheme.key, corpus.name, device=DEVICE).detect, texts)
        times = race({"lock": job, "none": partial(left_to_the_gil, job)}, seconds=15)
        results[name] = ratio(times, "lock", "none")
    return results


def beside_the_prefill(corpus: Corpus, tokens: list[int]) -> dict[str, Any]:
    """With the model: all else that a text takes, as a share of the model's own time."""
    model = LocalModel(corpus.name)
    pipeline, score = (
        Pipeline.of([entry_of(Wepa().key)], corpus.text_tokenizer, model, DEVICE),
        model.score,
    )
    prefills: list[float] = []

    def timed(*arguments: Any) -> Any:
        began = time.perf_counter()
        views = list(score(*arguments))
        prefills.append(time.perf_counter() - began)
        return iter(views)

    model.score, results = timed, {}
    human = list(map(corpus.decode, pieces(tokens, 30, 256)))
    for name, texts in (("chat answers", _chat_answers(corpus)), ("human texts", human)):
        pipeline.test(pipeline.tokenize_all(texts[:8]), Options())
        prefills.clear()
        began = time.perf_counter()
        for text in texts:
            pipeline.test([pipeline.tokenize(text)], Options())
        own = time.perf_counter() - began - sum(prefills)
        results[name] = {
            "own_s": own / len(texts),
            "prefill_s": sum(prefills) / len(texts),
            "share": own / sum(prefills),
        }
    return results


def hostile_text(corpus: Corpus) -> dict[str, float]:
    """For each shape, how many times as long 100,000 characters take as 10,000."""
    detector, results = Detector(Wepa().key, corpus.name, device=DEVICE), {}
    for name, shape in SHAPES.items():
        jobs = {str(n): partial(detector.detect, [shape(n)]) for n in (10_000, 100_000)}
        results[name] = ratio(race(jobs, seconds=0), "100000", "10000")
    return results


def scaling(tokens: list[int]) -> dict[str, Any]:
    def job(
        length: int = 256, texts: int = 100, states: int = 4096, keys: int = 1, calls: int = 1
    ) -> Any:
        detector = Detector([_key(seed, states) for seed in range(keys)], device=DEVICE)
        inputs = pieces(tokens, texts, length)
        return lambda: [detector.detect(inputs[call::calls]) for call in range(calls)]

    def tenfold(work: Any) -> Any:
        return lambda: [work() for _ in range(10)]

    # Ten small jobs against one large, so that both sides meet the machine's drift equally.
    pairs = {
        "tokens (13,107 to 131,072)": (tenfold(job(13_107, 1)), job(131_072, 1)),
        # The rare borderline text costs ten others, so both sides get the same texts.
        "texts (30 to 300)": (job(texts=300, calls=10), job(texts=300)),
        # Here it is borderline under only one side's keys, so it must be one text among many.
        "states (4,096 to 40,960)": (tenfold(job()), job(states=40_960)),
        "keys (2 to 20)": (tenfold(job(keys=2)), job(keys=20)),
    }
    results = {}
    for name, (small, large) in pairs.items():
        times = race({"small": small, "large": large}, seconds=4)
        times["small"] = scaled(times["small"], 1 / 10)
        tracemalloc.start()
        large()
        peak = tracemalloc.get_traced_memory()[1] / 2**20
        tracemalloc.stop()
        results[name] = times | {"time_ratio": ratio(times, "large", "small"), "peak_mib": peak}
    return results


def command_line(model: str, text: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        _key().save(key_file := Path(folder, "key.json"))
        (file := Path(folder, "text.txt")).write_text(text[:1000])
        command = [WEPA, "detect", file, "--key-file", key_file, "--tokenizer", model]
        return race(
            {"wepa detect": lambda: subprocess.run(command, check=True, capture_output=True)},
            seconds=8,
        )
