"""`python -m benchmarks.gpu`, as far as it goes without a GPU."""

import json
import subprocess
import sys
import time
from importlib import import_module
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from scripts.server import process
from tests.engine.offline import V2_NEWEST, environment

# By name, since the import rules put the benchmarks above the tests
results = import_module("benchmarks.results")
command, detection, engine, part, scales, throughput = (
    import_module(f"benchmarks.gpu.{name}")
    for name in ("__main__", "detection", "engine", "part", "scales", "throughput")
)
REAL, REHEARSAL, Failure = scales.REAL, scales.REHEARSAL, scales.Failure


@pytest.fixture(scope="module")
def rehearsed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rehearsal")
    flags = "--rehearse", "--output", folder, "--patience", 4
    line = [sys.executable, "-m", "benchmarks.gpu", *flags]
    with process(line, folder / "log", environment(V2_NEWEST)) as child:
        assert child.wait() == 0, (folder / "log").read_text()[-5000:]
    assert [path.name for path in folder.glob("*.json")] == ["gpu-rehearsal.json"]
    return (folder / "gpu-rehearsal.json").read_text()


def test_every_part_passes_its_rehearsal(rehearsed):
    found = json.loads(rehearsed)
    setup = found.pop("setup")
    assert setup["versions"]["vllm"].startswith(V2_NEWEST.vllm)
    assert setup["commit"]
    assert {name: (each["outcome"], len(each["checks"])) for name, each in found.items()} == {
        "kernels": ("passed", 10),
        "engine": ("passed", 3),
        "step": ("passed", 5),
        "throughput": ("passed", 4),
        "detection": ("passed", 10),
    }
    _, busy, speculating = found["engine"]["checks"].values()
    assert busy["async_scheduling"]
    assert speculating["counters"]["vllm:spec_decode_num_accepted_tokens"] > 5  # no flat logits
    assert "Triton sampler" in found["step"]["checks"]["vLLM's, batch 1, top-p 0.9"]["times"]


def test_a_rehearsals_figures_cannot_pass_for_a_gpus(rehearsed):
    bare_numbers = []
    found = json.loads(rehearsed, parse_float=bare_numbers.append)
    assert bare_numbers == []
    assert found["setup"]["gpu"].startswith("none")
    timed = found["step"]["checks"]["ours, batch 1, no cuts"]
    assert timed["floor_ms"][:10] == timed["summary"][:10] == "rehearsal:"


@pytest.mark.parametrize(
    ("flags", "cause"),
    [(["--rehearse", "--output", str(results.FOLDER)], "measures nothing"), ([], "sees no GPU")],
)
def test_nothing_but_a_gpus_figures_gets_among_the_measured(flags, cause, monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(sys, "argv", ["gpu", *flags])
    with pytest.raises(SystemExit):
        command.main()
    assert cause in capsys.readouterr().err


BROKEN_PART = """
import os, runpy, sys, time
from types import SimpleNamespace
checks = ("good", lambda: {"ms": 1}), ("bad", lambda: 1 / 0), ("last", lambda: %s)
sys.modules["benchmarks.gpu.broken"] = SimpleNamespace(checks=lambda _: checks, __spec__=None)
runpy.run_module("benchmarks.gpu.part", run_name="__main__")
"""


@pytest.mark.parametrize(
    ("last", "outcome", "its_figures"),
    [
        ("None", "failed", {}),
        ("os._exit(9)", "crashed with status 9", {"error": "it did not end"}),
        ("print('hangs') or time.sleep(600)", "timed out", {"error": "it did not end"}),
    ],
)
def test_a_check_that_goes_wrong_costs_no_other(last, outcome, its_figures, tmp_path, monkeypatch):
    def broken(name, scale, file):
        return [sys.executable, "-c", BROKEN_PART % last, name, scale.name, file]

    def wait_until_it_hangs(child, seconds=None):
        """The time limit comes just then, however slow the host is."""
        while seconds == 600 and child.poll() is None:
            if "hangs" in log.read_text():
                seconds = 0.1
            time.sleep(0.05)
        return wait(child, seconds)

    log, wait = tmp_path / "log", subprocess.Popen.wait
    monkeypatch.setattr(part, "command", broken)
    monkeypatch.setattr(subprocess.Popen, "wait", wait_until_it_hangs)
    found = part.run("broken", REHEARSAL, 600, log)
    error = {"error": "ZeroDivisionError: division by zero"}
    assert found["checks"] == {"good": {"ms": 1}, "bad": error, "last": its_figures}
    assert found["outcome"] == outcome
    assert "FAIL  bad" in part.summary(found, log)


def test_an_engine_that_marks_nothing_fails():
    def unmarked(requests):
        tokens = np.random.default_rng(0).integers(512, size=(len(requests), 30)).tolist()
        return SimpleNamespace(tokens=tokens)

    idle = SimpleNamespace(generate=unmarked)
    with pytest.raises(Failure, match="found under the keys"):
        engine._check(REHEARSAL, idle, None)
    with pytest.raises(Failure, match="did not mark"):
        throughput._is_marked(REHEARSAL, {"our mark": idle})


def test_a_smaller_card_gets_fewer_layers():
    def layers(gib):
        return throughput.fitted(throughput.EIGHT_B, REAL.vocabulary, 260 * 64, gib * 2**30).layers

    assert throughput.EIGHT_B.weight_bytes(REAL.vocabulary) == pytest.approx(2 * 8.19e9, rel=0.01)
    assert (layers(78), layers(23)) == (36, 5)
    with pytest.raises(Failure, match="do not fit in the 15 GiB"):
        layers(15)


def test_the_sanitizers_verdict_is_passed_on(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("CUDA_HOME", str(tmp_path))
    assert detection.sanitize("memcheck") == {"summary": "not run, as it is not installed"}

    program = tmp_path / "compute-sanitizer"  # this one finds races, and no other fault
    program.write_text('#!/bin/sh\necho "========= SUMMARY: $*"\ntest "$2" != racecheck')
    program.chmod(0o755)
    assert "-m benchmarks.gpu.part kernels sanitized" in detection.sanitize("memcheck")["summary"]
    with pytest.raises(Failure, match="status 1: SUMMARY: --tool racecheck"):
        detection.sanitize("racecheck")
