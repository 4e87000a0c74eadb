"""The Triton kernels' compiled code, run on the CPU by `tests/ptx`."""

import os
import re
import subprocess
import sys

from tests.marking import NATIVE
from tests.paths import ROOT
from tests.ptx import planted_race


def emulated(cache, *paths):
    """Triton decides at import whether it interprets, so this takes a process of its own."""
    command = [sys.executable, "-m", "pytest", "-p", "tests.ptx.plugin", "-p", "no:xdist", *paths]
    env = os.environ | NATIVE | {"TRITON_CACHE_DIR": str(cache)}
    return subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True)


def test_the_compiled_kernels_give_right_results_with_no_race_or_stray_access(tmp_path):
    ran = emulated(tmp_path)
    assert ran.returncode == 0, ran.stdout[-5000:]
    sources = "".join(path.read_text() for path in ROOT.glob("kernels/*/triton/*.py"))
    launched = int(re.search(r"launches of (\d+) kernels", ran.stdout)[1])
    assert launched == sources.count("_kernel(\n") + 1  # and `probe`


def test_a_missing_barrier_is_caught_where_the_interpreter_lets_it_through(tmp_path):
    if os.environ["TRITON_INTERPRET"] == "1":
        planted_race.test_the_kernel_without_barriers_agrees(tmp_path)
    ran = emulated(tmp_path, planted_race.__file__)
    assert ran.returncode == 1
    assert re.search(r"FAIL  likelihood_kernel.* race: .* at racy\.py", ran.stdout), ran.stdout[
        -5000:
    ]
