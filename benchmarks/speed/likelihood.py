"""The default test: beside vLLM's detector, as its input grows, and from a cold process."""

import subprocess
import tempfile
import tracemalloc
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.speed.timing import DEVICE, race, ratio, scaled
from scripts.server import WEPA
from wepa_kernels.cpu.sampling import sample
from wepa_vllm import Detector, Key
from wepa_vllm.key import entry_of
from wepa_vllm.requests import SamplingRule, SubkeyTable


def _key(seed: int = 0, states: int = 4096) -> Key:
    return Key(seed.to_bytes(32), states)


def _pieces(tokens: list[int], count: int, length: int) -> list[list[int]]:
    """From anywhere in a text, which wraps round."""
    starts = np.random.default_rng(0).integers(len(tokens), size=count)
    return [np.take(tokens, range(start, start + length), mode="wrap").tolist() for start in starts]


def _marked(tokens: list[int], count: int) -> list[list[int]]:
    """Marked draws from the text's own token frequencies."""
    logits = np.log(np.bincount(tokens) + 1e-30).astype(np.float32)
    automaton = entry_of(_key()).automaton
    table, positions, texts = SubkeyTable([automaton]), np.arange(256), []
    for nonce in range(count):
        settings = np.array([table.request(automaton, b"%d" % nonce, SamplingRule())])
        rows = np.tile(logits, (256, 1))
        sample(rows, settings, 0 * positions, positions, table.subkeys, threads=2)
        texts.append(rows.argmax(1).tolist())
    return texts


def against_vllm(tokens: list[int]) -> dict[str, Any]:
    from vllm.v1.watermarking import GumbelWatermarkDetector

    ours, theirs = Detector(_key(), device=DEVICE), GumbelWatermarkDetector(1)
    human, marked = _pieces(tokens, 1000, 256), _marked(tokens, 100) * 10
    cases = {"one human text": human[:1], "one marked text": marked[:1]}
    results = {}
    for name, texts in (cases | {"1,000 human texts": human, "1,000 marked texts": marked}).items():
        times = race(
            {
                "wepa": lambda t=texts: ours.detect(t),
                "vllm": lambda t=texts: list(map(theirs.detect, t)),
            }
        )
        results[name] = times | {"our_time_over_vllm": ratio(times, "wepa", "vllm")}
    return results


def scaling(tokens: list[int]) -> dict[str, Any]:
    def job(
        length: int = 256, texts: int = 10, states: int = 4096, keys: int = 1, calls: int = 1
    ) -> Any:
        detector = Detector([_key(seed, states) for seed in range(keys)], device=DEVICE)
        inputs = _pieces(tokens, texts, length)
        return lambda: [detector.detect(inputs[call::calls]) for call in range(calls)]

    def tenfold(work: Any) -> Any:
        return lambda: [work() for _ in range(10)]

    # Ten small jobs against one large, so that both sides meet the machine's drift equally.
    pairs = {
        "tokens (13,107 to 131,072)": (tenfold(job(13_107, 1)), job(131_072, 1)),
        # The rare borderline text costs a hundred others, so both sides get the same texts.
        "texts (30 to 300)": (job(texts=300, calls=10), job(texts=300)),
        "states (4,096 to 40,960)": (tenfold(job()), job(states=40_960)),
        "keys (2 to 20)": (tenfold(job(keys=2)), job(keys=20)),
    }
    results = {}
    for name, (small, large) in pairs.items():
        times = race({"small": small, "large": large}, seconds=20)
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
