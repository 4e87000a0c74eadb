"""`wepa scan` beside `wepa detect` under a context key, and its memory at ten times the records."""

import contextlib
import json
import os
import tempfile
import time
from pathlib import Path
from typing import Any

import psutil

from benchmarks.evaluation.corpus import Corpus
from scripts import isolated
from scripts.server import WEPA, process
from testbed.marking import context_key

_RECORDS = 4000, 40_000


def _run(command: list[Any], folder: Path) -> dict[str, float]:
    """Seconds, and the most memory that the command's processes held together."""
    began, peak = time.perf_counter(), 0
    with process(command, folder / "log", {"RAY_TMPDIR": str(folder)}) as child:
        while child.poll() is None:
            with contextlib.suppress(psutil.Error):
                own = psutil.Process(child.pid)
                peak = max(peak, sum(each.memory_info().rss for each in [own, *own.children(True)]))
            time.sleep(0.5)
    assert child.returncode == 0, (folder / "log").read_text()
    return {"seconds": time.perf_counter() - began, "peak_mib": peak / 2**20}


def measure(corpus: Corpus, tokens: list[int]) -> dict[str, Any]:
    """Start-up cancels out of the difference between the two sizes."""
    if not (namespace := isolated.prefix()):
        return {"skipped": "this machine cannot make a network namespace for Ray"}
    runs: dict[str, Any] = {"detect": {}, "scan": {}}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        context_key().save(folder / "key")
        tokenizer = os.path.abspath(corpus.name) if os.path.isdir(corpus.name) else corpus.name
        for count in _RECORDS:
            starts = (n * 97 % (len(tokens) - 256) for n in range(count))
            texts = (corpus.decode(tokens[start : start + 256]) for start in starts)
            (file := folder / "in.jsonl").write_text(
                "".join(json.dumps({"text": t}) + "\n" for t in texts)
            )
            flags = [file, "--key-file", folder / "key", "--tokenizer", tokenizer]
            runs["detect"][count] = _run([WEPA, "detect", *flags, "--json"], folder)
            scan = [*namespace, WEPA, "scan", *flags, "--output", folder / str(count)]
            runs["scan"][count] = _run(scan, folder)
    few, many = _RECORDS
    for own in runs.values():
        own["records_per_s"] = (many - few) / (own[many]["seconds"] - own[few]["seconds"])
    return runs | {
        "share_of_detects_throughput": runs["scan"]["records_per_s"]
        / runs["detect"]["records_per_s"],
        "memory_at_ten_times": runs["scan"][many]["peak_mib"] / runs["scan"][few]["peak_mib"],
    }
