"""A whole step under a context key, late in a long output, to be timed."""

from collections.abc import Callable

import numpy as np
import torch

from wepa_kernels import usable_cores
from wepa_kernels.layout import U32, History, marker_table
from wepa_vllm.devices import backend_name, upload
from wepa_vllm.requests import SamplingRule, SubkeyTable
from wepa_vllm.selfcheck import PUBLIC_KEYS
from wepa_vllm.selfcheck.contexts import Case

Step = Callable[[torch.Tensor], torch.Tensor]  # from logits, which it may overwrite, to tokens

_COMMON_TOKENS = 1000


def _on_cpu(case: Case, subkeys: U32) -> Step:
    from wepa_kernels.cpu.contexts import fill
    from wepa_kernels.cpu.sampling import sample

    batch = case.requests, case.slots, case.positions

    def step(logits: torch.Tensor) -> torch.Tensor:
        fill(subkeys, *batch, case.history)
        sample(logits.numpy(), *batch, subkeys, usable_cores())
        return logits.argmax(1)

    return step


def _on_triton(case: Case, subkeys: U32, device: str) -> Step:
    from wepa_kernels.triton.contexts import fill
    from wepa_kernels.triton.mirror import Mirror
    from wepa_kernels.triton.sampling import sample

    requests, slots, positions, history = case.on_device(device)
    rows, longest = case.history.tokens.shape
    mirror = Mirror(rows, longest, device)
    on_device = upload(subkeys, device)

    def step(logits: torch.Tensor) -> torch.Tensor:
        with np.errstate(all="ignore"):  # the interpreter computes both sides of tl.where
            fill(on_device, requests, slots, positions, history, mirror)
            sample(logits, requests, slots, positions, on_device)
        return logits.argmax(1)

    return step


def step(device: str, rule: SamplingRule, rows: int, length: int) -> Step:
    """Each of `rows` requests has written `length` tokens, and is still reasoning."""
    key = PUBLIC_KEYS[-1]
    table = SubkeyTable([key], rows)
    requests = np.array([table.request(key, b"%d" % row, rule) for row in range(rows)])
    tokens = np.random.default_rng(0).integers(_COMMON_TOKENS, size=(rows, 1 + length), dtype="i4")
    no_drafts = np.zeros(rows, np.int32)
    history = History(tokens, no_drafts, no_drafts, marker_table([[_COMMON_TOKENS]]))
    case = Case(requests, np.arange(rows), np.full(rows, length), history)
    if backend_name(device) == "numba":
        return _on_cpu(case, table.subkeys)
    return _on_triton(case, table.subkeys, device)
