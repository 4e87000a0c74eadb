"""Speed beside the peers, on a GPU if there is one: python -m benchmarks.speed"""

import argparse
import json
import os
import platform
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

import torch
from vllm import __version__ as vllm_version

from benchmarks import results
from benchmarks.evaluation.corpus import COUNT, Corpus
from benchmarks.speed import (
    context,
    levenshtein,
    likelihood,
    plots,
    pools,
    reading,
    sampling,
    scan,
    serving,
    speculation,
)
from benchmarks.speed.timing import DEVICE
from testbed.prompts import add_corpus_flags
from wepa_kernels import usable_cores


def _device_name() -> str:
    if DEVICE == "cuda":
        return torch.cuda.get_device_name()
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    return f"{names[0] if names else platform.machine()}, {usable_cores()} cores"


def _apart(module: str, arguments: list[str], interpret: bool, text: str = "") -> Any:
    """Triton decides at import whether it interprets, so these need processes of their own."""
    command = [sys.executable, "-m", module, *arguments]
    env = os.environ | {"TRITON_INTERPRET": str(int(interpret))}
    return json.loads(
        subprocess.check_output(command, env=env, input=text, text=True).splitlines()[-1]
    )


def main() -> None:
    parts = {
        "likelihood": lambda: likelihood.against_vllm(corpus, tokens),
        "taking_turns": lambda: likelihood.taking_turns(corpus, tokens),
        "with_the_model": lambda: likelihood.beside_the_prefill(corpus, tokens),
        "hostile_text": lambda: likelihood.hostile_text(corpus),
        "scan": lambda: scan.measure(corpus, tokens),
        "scaling": lambda: likelihood.scaling(tokens),
        "pools": lambda: pools.measure(tokens),
        "command_line": lambda: likelihood.command_line(args.model, text),
        "levenshtein": lambda: levenshtein.measure(tokens),
        "sampling": lambda: sampling.measure(args.model, text[:9999]),
        "context_sampling": lambda: context.sampling(args.model, text[:9999], tokens),
        "context_detection": lambda: context.detection(corpus, tokens),
        "many_keys": lambda: context.many_keys(corpus, tokens),
        "serving": lambda: serving.against_no_key(args.model),
        "under_detection": lambda: serving.under_detection(args.model, text, tokens),
        "self_tests": lambda: serving.self_tests(args.model),
        "scheduling": lambda: _apart("benchmarks.speed.scheduling", [], False),
        "reading": lambda: reading.measure(text),
        "speculation": speculation.measure,
        "compiled": lambda: _apart("testbed.compiled", ["--peer"], False),
        "traffic": lambda: _apart("benchmarks.speed.traffic", [args.model], True, text[:9999]),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    add_corpus_flags(parser)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--out", type=Path, default=results.FOLDER)
    args = parser.parse_args()

    corpus = Corpus(args.model, args.cache, args.news, args.chat, COUNT)
    tokens = [token for article in corpus.articles for token in article]
    text = corpus.decode(tokens)
    setup = {"device": _device_name(), "model": Path(args.model).name, "vllm": vllm_version}
    chosen = {name: parts[name] for name in args.only}
    plots.draw(results.collect(args.out / "speed.json", setup, chosen), args.out)


if __name__ == "__main__":
    main()
