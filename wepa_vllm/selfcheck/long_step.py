"""A whole step as an engine runs it, some way into the outputs, to be timed."""

from collections.abc import Callable

import numpy as np
import torch

from wepa_kernels import usable_cores
from wepa_kernels.layout import I32, U32, History, marker_table
from wepa_vllm.automata.base import Automaton
from wepa_vllm.devices import backend_name, upload
from wepa_vllm.requests import SamplingRule, SubkeyTable
from wepa_vllm.selfcheck import PUBLIC_KEYS
from wepa_vllm.selfcheck.contexts import Case

Step = Callable[[torch.Tensor], torch.Tensor]  # leaves one finite logit in each row; returns them

_COMMON_TOKENS = 1000
_MARKERS = marker_table([[2**20]])  # this end of reasoning never comes, so the search goes on


def _on_cpu(case: Case, subkeys: U32) -> Step:
    from wepa_kernels.cpu.contexts import fill
    from wepa_kernels.cpu.sampling import sample

    batch = case.requests, case.slots, case.positions
    has_contexts = case.requests["lanes"].any()

    def step(logits: torch.Tensor) -> torch.Tensor:
        if has_contexts:
            fill(subkeys, *batch, case.history)
        sample(logits.numpy(), *batch, subkeys, usable_cores())
        return logits

    return step


def _on_triton(case: Case, subkeys: U32, device: str, has_cuts: bool) -> Step:
    from wepa_kernels.triton.contexts import fill
    from wepa_kernels.triton.mirror import Mirror
    from wepa_kernels.triton.sampling import sample

    requests, slots, positions, history = case.on_device(device)
    rows, longest = case.history.tokens.shape
    mirror = Mirror(rows, longest, device)
    on_device = upload(subkeys, device)
    has_contexts = case.requests["lanes"].any()

    def step(logits: torch.Tensor) -> torch.Tensor:
        with np.errstate(all="ignore"):  # the interpreter computes both sides of tl.where
            if has_contexts:
                fill(on_device, requests, slots, positions, history, mirror)
            sample(logits, requests, slots, positions, on_device, has_cuts)
        return logits

    return step


def random_outputs(rows: int, length: int) -> I32:
    return np.random.default_rng(0).integers(_COMMON_TOKENS, size=(rows, length), dtype=np.int32)


def step(device: str, rule: SamplingRule, outputs: I32, key: Automaton = PUBLIC_KEYS[-1]) -> Step:
    """The step that follows `outputs`, [rows, tokens]; by default under a context key."""
    rows, length = outputs.shape
    table = SubkeyTable([key], rows)
    requests = np.array([table.request(key, b"%d" % row, rule) for row in range(rows)])
    tokens = np.pad(outputs, ((0, 0), (1, 0)))  # after a prompt of one token
    no_drafts = np.zeros(rows, np.int32)
    history = History(tokens, no_drafts, no_drafts, _MARKERS)
    requests["fresh_share"] = 0  # on a CPU, a position with fresh noise would skip the search
    case = Case(requests, np.arange(rows), np.full(rows, length), history)
    if backend_name(device) == "numba":
        return _on_cpu(case, table.subkeys)
    has_cuts = rule != SamplingRule(rule.temperature)
    return _on_triton(case, table.subkeys, device, has_cuts)
