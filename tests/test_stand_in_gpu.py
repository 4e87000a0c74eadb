"""The lines that only a GPU reaches, on a stand-in. `test_runners.py` does that for the engine."""

import json
import os
import re
import subprocess
import sys
import threading
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from testbed import stand_in_gpu
from tests.marking import key, marked
from tests.paths import ROOT
from wepa_kernels.triton import runtime
from wepa_serve import plugin
from wepa_serve.service.settings import ServiceSettings
from wepa_vllm import Detector, devices
from wepa_vllm.requests import SamplingRule
from wepa_vllm.selfcheck import contexts

pytestmark = pytest.mark.skipif(torch.cuda.is_available(), reason="the other tests use the GPU")


@pytest.fixture
def gpu(monkeypatch):
    monkeypatch.setattr(runtime, "_gpu", None)
    with stand_in_gpu.installed() as record:
        yield record


def test_few_files_ask_which_device_they_are_on():
    asks = re.compile(r"is_cuda|torch\.cuda|pin_memory[(=]|is_cpu\(|[!=]= \"(cpu|cuda)\"")
    sources = (ROOT / each for each in ("wepa_vllm", "kernels", "serve"))
    files = (path for folder in sources for path in folder.rglob("*.py"))
    assert {path.name for path in files if asks.search(path.read_text())} == {
        *("devices.py", "runtime.py"),
        *("backend.py", "plugin.py", "check.py"),  # they read the user's choice of a device
        # These have something to add on a CPU, or a constant for each.
        *("checks.py", "marker.py", "own_sampler.py", "pacing.py", "prompt_logprobs.py"),
    }


def test_the_stand_in_refuses_what_a_gpu_refuses(gpu):
    on_first, on_second = (torch.ones(2, device=f"cuda:{number}") for number in range(2))
    with pytest.raises(TypeError, match="to numpy"):
        (on_first + 1).numpy()
    for other in (on_second, torch.ones(2)):
        with pytest.raises(RuntimeError, match="the same device"):
            on_first + other
    with pytest.raises(RuntimeError, match="Can't pin tensor constructed from numpy"):
        torch.tensor(np.ones(2), pin_memory=True)
    assert (on_first.sum().item(), on_first.cpu().tolist(), gpu.waits) == (2, [1, 1], 2)


def test_an_upload_does_not_wait(gpu):
    words = devices.upload(np.array([1, 2**32 - 1], np.uint32), "cuda:1")
    assert (words.device, gpu.waits) == (torch.device("cuda:1"), 0)
    assert words.tolist() == [1, -1]


def test_the_start_up_check_of_context_keys_passes_and_reads_no_pinned_memory(gpu):
    """Under confidential computing, a GPU would read stale values there."""
    contexts.compare("cuda:0", lengths=(12,))
    assert gpu.launches
    assert gpu.reads_of_pinned_memory == 0


CHECK = """
from testbed import stand_in_gpu
from wepa_serve.cli import main
with stand_in_gpu.installed() as gpu:
    main(["check", "--json"])
print(*{name for name, _ in gpu.launches})
"""


def test_check_passes_and_names_the_gpu():
    """In a process of its own, where `tests/startup` makes the interpreter twice as fast."""
    env = os.environ | {"VLLM_USE_V2_MODEL_RUNNER": "1"}  # or vLLM's CPU build shuns Triton
    output = subprocess.check_output([sys.executable, "-c", CHECK], cwd=ROOT, env=env, text=True)
    printed, launched = output.strip().rsplit("\n", 1)
    report = json.loads(printed)
    assert [each for each in report["checks"] if not each["passed"]] == []
    assert report["machine"]["gpu"].startswith(f"{stand_in_gpu.NAME}, capability 9.0")
    assert min(report["checks"][-1][side] for side in ("ms", "vllm_ms")) > 0
    assert "vLLM's Triton sampler" in report["checks"][-1]["detail"]
    sources = "".join(path.read_text() for path in ROOT.glob("kernels/*/triton/*.py"))
    assert set(launched.split()) >= set(re.findall(r"def (\w+_kernel)\(", sources))


def test_detection_stays_on_its_gpu_in_every_thread(gpu):
    ring = key(0, 40)
    texts = [marked(ring, 8, choices=900)]  # so clear that it is not calibrated, which is slow here
    detector = Detector(ring, device="cuda:1")
    found = []
    thread = threading.Thread(target=lambda: found.extend(detector.detect(texts)))
    thread.start()
    thread.join()
    (expected,) = Detector(ring).detect(texts)
    assert expected.watermarked
    assert found[0].log10_p_value == pytest.approx(expected.log10_p_value, abs=1e-3)
    assert {number for _, number in gpu.launches} == {1}


def test_a_gpu_that_is_not_there_is_named(gpu):
    with pytest.raises(ValueError, match="there is no GPU 2: torch sees 2"):
        Detector(key(), device="cuda:2")


@pytest.mark.parametrize(("asked", "used"), [("cuda:1", "cuda:1"), ("cuda", "cpu")])
def test_beside_vllm_detection_keeps_off_the_engines_gpu(asked, used):
    assert plugin._device(ServiceSettings(device=asked)) == used


def test_a_gpus_steps_take_more_of_the_detectors_tokens(monkeypatch):
    from wepa_vllm.engine import pacing

    monkeypatch.setattr(pacing.current_platform, "is_cpu", lambda: False)
    assert [pacing._budget(streams) for streams in (0, 1, 1000)] == [4096, 128, 250]


def test_the_sampler_that_is_timed_is_flashinfers_where_vllm_would_take_it(gpu, monkeypatch):
    from wepa_vllm.engine import own_sampler

    fused = SimpleNamespace(top_p_sampling_from_probs=lambda probs, *_, **__: probs.argmin(1))
    monkeypatch.setitem(sys.modules, "flashinfer", SimpleNamespace(sampling=fused))
    monkeypatch.setattr(own_sampler, "HAS_TRITON", True)
    monkeypatch.setattr(own_sampler.topk_topp_sampler, "flashinfer_sampler_supported", lambda: True)
    top_p = SamplingRule(top_p=0.1)
    assert own_sampler.name("cuda", SamplingRule()) == "Triton"
    assert own_sampler.name("cuda", top_p) == "FlashInfer"
    logits = torch.tensor([[9.0, 0.0, 9.0]], device="cuda")
    assert own_sampler.step("cuda", top_p, 1)(logits).tolist() == [1]  # no other would draw it

    monkeypatch.setenv("TRITON_INTERPRET", "0")
    monkeypatch.setattr(own_sampler.current_platform, "is_cpu", lambda: False)
    assert own_sampler.name("cpu", top_p) is None  # `--device cpu` beside a GPU build
