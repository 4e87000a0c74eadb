"""One part in a process of its own: python -m benchmarks.gpu.part PART SCALE FILE

It adds a line to FILE as each check begins and ends, so a crash or a time limit loses only one.
"""

import contextlib
import json
import multiprocessing
import subprocess
import sys
import tempfile
import time
import traceback
from importlib import import_module
from pathlib import Path
from typing import Any

from benchmarks.gpu.scales import SCALES, Figures, Scale
from scripts.server import process

PASSED = "passed"
_ENVIRONMENT = {
    "NCCL_SOCKET_IFNAME": "lo",
    "PYTHONUNBUFFERED": "1",
    "PYTHONFAULTHANDLER": "1",
    "VLLM_ENABLE_V1_MULTIPROCESSING": "0",
}
_LINES_OF_LOG = 15  # shown after a crash


def command(name: str, scale: Scale, file: Path) -> list[str]:
    return [sys.executable, "-m", "benchmarks.gpu.part", name, scale.name, str(file)]


def run(name: str, scale: Scale, seconds: float, log: Path) -> dict[str, Any]:
    """The part's outcome, and the figures of each check that it got to."""
    if seconds <= 0:
        return {"outcome": "not run, as the time was up", "checks": {}}
    began = time.monotonic()
    with tempfile.NamedTemporaryFile("r") as file:
        with process(command(name, scale, Path(file.name)), log, _ENVIRONMENT) as child:
            with contextlib.suppress(subprocess.TimeoutExpired):
                child.wait(seconds)
            status = child.poll()
        checks = dict(map(json.loads, file))  # a check's last line counts
    outcomes = {0: PASSED, 1: "failed", None: "timed out"}
    outcome = outcomes.get(status, f"crashed with status {status}")
    return {"outcome": outcome, "seconds": time.monotonic() - began, "checks": checks}


def summary(found: dict[str, Any], log: Path) -> str:
    """What `run` found, for a terminal."""
    lines = []
    for name, figures in found["checks"].items():
        detail = figures.get("error") or figures.get("summary")
        verdict = "FAIL" if "error" in figures else "ok"
        lines.append(f"{verdict:6}{name}" + (f": {detail}" if detail else ""))
    if found["outcome"] != PASSED and "seconds" in found:
        lines.append(f"The end of {log}:")
        lines += log.read_text(errors="replace").splitlines()[-_LINES_OF_LOG:]
    return "\n".join([*lines, f"This part: {found['outcome']}.\n"])


def _check_all(name: str, scale: Scale, file: Path) -> bool:
    def save(check: str, figures: Figures) -> None:
        with file.open("a") as lines:
            print(json.dumps([check, figures]), file=lines)

    has_passed = True
    for label, check in import_module(f"benchmarks.gpu.{name}").checks(scale):
        save(label, {"error": "it did not end"})
        try:
            save(label, check() or {})
        except Exception as error:  # a kernel that does not compile may raise anything
            traceback.print_exc()
            save(label, {"error": f"{type(error).__name__}: {error}"})
            has_passed = False
    return has_passed


if __name__ == "__main__":
    name, scale, file = sys.argv[1:]
    try:
        sys.exit(0 if _check_all(name, SCALES[scale], Path(file)) else 1)
    finally:
        for engine in multiprocessing.active_children():
            engine.kill()  # vLLM's own shutdown is slow, and proves nothing here
