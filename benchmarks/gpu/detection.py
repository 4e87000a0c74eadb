"""The detection kernels beside the CPU's, and all kernels under compute-sanitizer."""

import os
import shutil
import statistics
import subprocess
import tempfile
import timeit
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.gpu import part
from benchmarks.gpu.kernels import detection_jobs
from benchmarks.gpu.scales import SANITIZED, Checks, Failure, Figures, Scale
from wepa_kernels import interface, usable_cores
from wepa_vllm import Detector, Key
from wepa_vllm.selfcheck import detection

_DEVICES = "cuda", "cpu"
_TOOLS = "memcheck", "racecheck"
_MOST_REPEATS = 3


def _race(scale: Scale, work: Callable[[str], object]) -> Figures:
    """The median time on each device, copies included. A first call compiles."""
    repeats = 1 + min(scale.repeats, _MOST_REPEATS)
    ms = {}
    for device in _DEVICES:
        seconds = timeit.repeat(partial(work, device), number=1, repeat=repeats)
        ms[device] = 1e3 * statistics.median(seconds[1:])
    summary = f"{ms['cuda']:.2f} ms, and {ms['cpu']:.2f} ms on the CPU"
    return {"ms": ms, "gpu_over_cpu": ms["cuda"] / ms["cpu"], "summary": summary}


def _kernel(scale: Scale, job: detection.Job) -> Figures:
    kernels = {"cuda": interface.triton(), "cpu": interface.cpu()}
    return _race(scale, lambda device: job(kernels[device]))


def _detector(scale: Scale, count: int, method: str) -> Figures:
    key = Key(bytes(32), scale.states)
    texts = np.random.default_rng(0).integers(scale.vocabulary, size=(count, scale.text)).tolist()
    detectors = {device: Detector(key, device=device) for device in _DEVICES}

    def detect(device: str) -> object:
        return detectors[device].detect(texts, method, null_keys=scale.null_keys)

    return _race(scale, detect) | {"cores": usable_cores()}


def _many_keys(scale: Scale) -> Figures:
    count = 40 if scale.is_rehearsal else 5000
    keys = [Key.generate(kind="context") for _ in range(count)]
    texts = np.random.default_rng(0).integers(scale.vocabulary, size=(1, scale.text)).tolist()
    detectors = {device: Detector(keys, device=device) for device in _DEVICES}
    timed = _race(scale, lambda device: detectors[device].detect(texts))
    return timed | {"keys": count, "cores": usable_cores()}


def sanitize(tool: str) -> Figures:
    """Run the first part, at small sizes, under one of compute-sanitizer's tools."""
    toolkit = Path(os.environ.get("CUDA_HOME", "/usr/local/cuda"), "bin")
    program = shutil.which("compute-sanitizer") or shutil.which("compute-sanitizer", path=toolkit)
    if program is None:
        return {"summary": "not run, as it is not installed"}
    options = ["--tool", tool, "--error-exitcode", "1", "--report-api-errors", "no"]
    # In torch's pool, an access beyond one tensor would land in another and go unseen.
    env = os.environ | {"PYTORCH_NO_CUDA_MEMORY_CACHING": "1"}
    with tempfile.NamedTemporaryFile() as file:
        command = [program, *options, *part.command("kernels", SANITIZED, Path(file.name))]
        ran = subprocess.run(command, env=env, stdout=subprocess.PIPE, text=True, errors="replace")
    print(ran.stdout)
    summary = ran.stdout.strip().rpartition("\n")[2].strip("= ")
    if ran.returncode:
        raise Failure(f"it ended with status {ran.returncode}: {summary}")
    return {"summary": summary}


def checks(scale: Scale) -> Checks:
    with scale.gpu():
        for name, (job, _) in detection_jobs(scale).items():
            yield f"{name}, on one core", partial(_kernel, scale, job)
        yield "many texts under a ring", partial(_detector, scale, scale.texts, "likelihood")
        yield "one text under many context keys", partial(_many_keys, scale)
        yield "one text, the paper's test", partial(_detector, scale, 1, "levenshtein")
    if not scale.is_rehearsal:  # the sanitizer needs a real device
        with ThreadPoolExecutor() as threads:
            running = {tool: threads.submit(sanitize, tool) for tool in _TOOLS}
            for tool, each in running.items():
                yield f"compute-sanitizer, {tool}", each.result
