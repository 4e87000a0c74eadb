import json
import os
import subprocess
import sys

import pytest

from tests.marking import NATIVE
from tests.paths import ROOT


@pytest.fixture(scope="module")
def report():
    command = [sys.executable, "-m", "benchmarks.speed.compiled"]
    return json.loads(subprocess.check_output(command, cwd=ROOT, env=os.environ | NATIVE))


def test_every_kernel_compiles_for_every_target_without_spills(report):
    sources = "".join(
        path.read_text() for path in (ROOT / "kernels/wepa_kernels/triton").glob("*.py")
    )
    assert len({name.split()[0] for name in report["kernels"]}) == sources.count("_kernel(\n")
    for name, targets in report["kernels"].items():
        assert set(targets) == {"sm_80", "sm_90", "sm_100", "gfx942"}
        assert all(facts["registers"] and not facts["spilled"] for facts in targets.values()), name


def test_batch_size_and_text_length_cause_no_recompilation(report):
    assert set(report["compilations_over_sizes"].values()) == {1}


def test_a_step_takes_few_launches(report):
    assert report["launches_per_step"] == {"no cuts": 2, "cuts": 3}
