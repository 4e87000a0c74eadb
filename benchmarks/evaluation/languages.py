"""Text in many languages, and code: what wrong guesses cost, and how often it matches falsely."""

import json
import math
import sysconfig
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.evaluation.bench import Bench
from testbed.inputs import tokenize
from testbed.large_model import LargeModel
from testbed.marking import context_key, key
from wepa_serve.measuring.intervals import mean
from wepa_vllm.detection.common.options import Options
from wepa_vllm.detection.pipeline import Pipeline
from wepa_vllm.detection.text.candidates import TokenizedInput
from wepa_vllm.key import entry_of

_LIBRARY = ("bisect", "calendar", "csv", "fractions", "gettext", "netrc", "queue", "shlex")
_PIECE = 1000  # characters of source code
# For each text; a ring costs far more to test.
_KEYS = {"context key": (context_key, 100), "ring": (key, 10)}


def _records(path: Path) -> list[dict[str, str]]:
    return list(map(json.loads, path.read_text("utf-8").splitlines()))


def _texts(data: Path) -> dict[str, list[str]]:
    texts = defaultdict(list)
    for record in _records(data / "languages.jsonl"):
        texts[record["language"]].append(record["text"])
    tasks = _records(data / "tasks.jsonl")
    texts["HumanEval"] = [each["text"] for each in tasks if each["task"] == "code"][:20]
    library = Path(sysconfig.get_path("stdlib"))
    for name in _LIBRARY:
        source = (library / f"{name}.py").read_text("utf-8")
        starts = (source.find("\ndef "), source.find("\nclass "))
        texts["Python's library"] += [source[at + 1 :][:_PIECE] for at in starts if at >= 0]
    return texts


def _false_matches(model: LargeModel, items: list[TokenizedInput], kind: str) -> dict[str, int]:
    make_key, keys = _KEYS[kind]
    p_values = []
    for number, item in enumerate(items):
        for seed in range(number * keys, (number + 1) * keys):
            pipeline = Pipeline.of([entry_of(make_key(seed=seed))], model.tokenizer, threads=1)
            p_values.append(pipeline.test([item], Options())[0].p_value)
    counts = {f"at_{alpha}": int((np.array(p_values) <= alpha).sum()) for alpha in (0.05, 0.001)}
    return {"pairs": len(p_values), **counts}


def languages(bench: Bench) -> dict[str, Any]:
    """The loss is what a text as sent pays in log10 p for the other spellings' shares of alpha."""
    model = bench.model
    results = {}
    for name, texts in _texts(model.data).items():
        items = [tokenize(text, model.tokenizer) for text in texts]
        results[name] = {"loss": mean([-math.log10(item.sent.share) for item in items])}
        results[name] |= {kind: _false_matches(model, items, kind) for kind in _KEYS}
    return results
