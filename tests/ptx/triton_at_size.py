"""The project's self-check at sizes like a server's. Triton compiles other code for them than for
the small, odd sizes that suit its interpreter: wider loads, and reductions across more warps."""

import pytest
import torch

from tests.ptx.plugin import bytes_read
from wepa_kernels import interface
from wepa_vllm.selfcheck import contexts, detection, device, sampling


@pytest.mark.parametrize("vocabulary", [32_000, 151_936])
def test_sampling(vocabulary: int, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr(device, "backend_name", lambda _: "triton")
    monkeypatch.setattr(sampling, "RULES", sampling.RULES[-1:] * 3)  # every cut, under each key
    sampling.compare("cpu", vocabulary)


def test_detection() -> None:
    for name, job in detection.jobs(1024, 6).items():
        if name not in ("levenshtein", "null keys"):  # slow, and compiled alike for all sizes
            detection.compare(interface.triton(), *job)


def _read_in_a_step(length: int, has_reasoned: bool, capacity: int = 5000) -> tuple[int, int]:
    """The bytes of the host's history and of the markers, in a step that brings three tokens."""
    from wepa_kernels.triton.contexts import fill
    from wepa_kernels.triton.mirror import Mirror

    case = contexts.case([length])
    case.history.tokens[0] = range(10, 10 + case.history.tokens.shape[1])  # no context repeats
    if has_reasoned:
        case.history.tokens[0, 20:22] = 7, 8
    requests, slots, positions, history = case.on_device("cpu")
    mirror = Mirror(1, capacity, "cpu")
    mirror.follow(requests, slots, positions - 3, history)
    bytes_read.clear()
    subkeys = torch.zeros((4, len(slots)), dtype=torch.int32)
    fill(subkeys, requests, slots, positions, history, mirror)
    assert (subkeys.numpy().view("u4") == case.subkeys(None)).all()
    return bytes_read[history.tokens.data_ptr()], bytes_read[history.markers.data_ptr()]


def test_what_a_step_reads_from_the_host_does_not_grow_with_the_output() -> None:
    short, long = (_read_in_a_step(length, has_reasoned=False) for length in (50, 4000))
    assert short == long
    assert (long[0], long[1] > 0) == (4 * (3 + 1), True)  # the last old token is read again
    assert _read_in_a_step(4000, has_reasoned=True) == (long[0], 0)


def test_a_step_reads_from_the_host_only_what_lies_beyond_the_mirror() -> None:
    little, more = (_read_in_a_step(4000, True, capacity)[0] for capacity in (3900, 900))
    assert more - little == 4 * 3 * 3000  # for each of three rows
    assert little < 4 * 4000
