import json
import os
import subprocess
import sys

import pytest

from tests.marking import NATIVE
from tests.paths import ROOT, prepared, python_path

# torch pins these for vLLM 0.32, and for 0.33 to 0.35. `make test-versions` lays them out.
PINNED = ["3.7.1", "3.8.0"] if os.environ.get("TEST_OTHER_VLLMS") else [None]


@pytest.fixture(scope="module", params=PINNED, ids=lambda version: version or "installed")
def report(request):
    command, version = [sys.executable, "-m", "testbed.compiled"], request.param
    env = os.environ | NATIVE | (python_path(prepared(f"triton-{version}")) if version else {})
    found = json.loads(subprocess.check_output(command, cwd=ROOT, env=env))
    assert version in (None, found["triton"])
    return found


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
    assert report["launches_per_step"] == {"no cuts": 2, "cuts": 3, "more under context keys": 2}


def test_all_threads_round_the_sums_that_cut_branches_on_alike(report):
    assert set(report["uneven_sums"].values()) == {0}
    assert report["uneven_sums_if_fused"] > 0
