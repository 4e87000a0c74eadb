"""The project's self-check at sizes like a server's. Triton compiles other code for them than for
the small, odd sizes that suit its interpreter: wider loads, and reductions across more warps."""

import pytest

from wepa_kernels import interface
from wepa_vllm.selfcheck import detection, device, sampling


@pytest.mark.parametrize("vocabulary", [32_000, 151_936])
def test_sampling(vocabulary: int, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr(device, "backend_name", lambda _: "triton")
    monkeypatch.setattr(sampling, "RULES", sampling.RULES[-1:] * 3)  # every cut, under each key
    sampling.compare("cpu", vocabulary)


def test_detection() -> None:
    for name, job in detection.jobs(1024, 6).items():
        if name not in ("levenshtein", "null keys"):  # slow, and compiled alike for all sizes
            detection.compare(interface.triton(), *job)
