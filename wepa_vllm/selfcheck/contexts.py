"""Does this device give the rows under a context key the reference's subkeys?"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from wepa_kernels.layout import I32, I64, U32, History, marker_table
from wepa_kernels.reference import contexts as reference
from wepa_vllm.devices import backend_name, upload
from wepa_vllm.requests import SamplingRule, SubkeyTable
from wepa_vllm.selfcheck import PUBLIC_KEYS, Mismatch

if TYPE_CHECKING:
    from torch import Tensor

_PROMPT = 3  # tokens
_DRAFTS = 2
_MIRRORED = 1050  # tokens; so that the longest outputs go beyond the mirror
_MARKERS = [7, 8], [8, 6, 7]


@dataclass(frozen=True)
class Case:
    requests: NDArray[np.void]
    slots: I64
    positions: I64
    history: History[I32]

    def subkeys(self, device: str | None) -> U32:
        """[4, rows] from the device's kernel, or with no device from the reference."""
        subkeys = np.zeros((4, len(self.slots)), np.uint32)
        arguments = self.requests, self.slots, self.positions, self.history
        if device is None:
            reference.fill(subkeys, *arguments)
        elif backend_name(device) == "numba":
            from wepa_kernels.cpu.contexts import fill

            fill(subkeys, *arguments)
        else:
            subkeys = self._on_triton(device)
        return subkeys

    def on_device(self, device: str) -> "tuple[Tensor, Tensor, Tensor, History[Tensor]]":
        """The four fields as tensors."""
        arrays = self.requests, self.slots, self.positions, *vars(self.history).values()
        requests, slots, positions, *history = (upload(array, device) for array in arrays)
        return requests, slots, positions, History(*history)

    def _on_triton(self, device: str) -> U32:
        import torch

        from wepa_kernels.triton.contexts import fill
        from wepa_kernels.triton.mirror import Mirror

        subkeys = torch.zeros((4, len(self.slots)), dtype=torch.int32, device=device)
        requests, slots, positions, history = self.on_device(device)
        mirror = Mirror(len(self.requests), _MIRRORED, device)
        # An earlier step, so that the mirror has something to keep
        mirror.follow(requests, slots, positions * 3 // 4, history)
        fill(subkeys, requests, slots, positions, history, mirror)
        return np.asarray(subkeys.cpu()).view(np.uint32)


def case(lengths: list[int], seed: int = 0) -> Case:
    """A request for each length of output, with a row for each of its draft tokens.

    They have so few different tokens that contexts of every size repeat. Some have reasoned.
    """
    rng = np.random.default_rng(seed)
    key = PUBLIC_KEYS[-1]
    table = SubkeyTable([key])
    tokens = np.empty((len(lengths), _PROMPT + max(lengths) + _DRAFTS), np.int32)
    requests = []
    for slot, length in enumerate(lengths):
        tokens[slot] = rng.integers(2 + slot % 5, size=tokens.shape[1])
        marker = _MARKERS[slot // 2 % len(_MARKERS)]
        if slot % 2 and length >= len(marker):
            end = _PROMPT + rng.integers(len(marker), length + _DRAFTS + 1)
            tokens[slot, end - len(marker) : end] = marker
        requests.append(table.request(key, b"%d" % slot, SamplingRule(), origin=_PROMPT - 1))

    slots = np.repeat(np.arange(len(lengths)), 1 + _DRAFTS)
    depths = np.tile(np.arange(1 + _DRAFTS, dtype=np.int32), len(lengths))
    positions = _PROMPT - 1 + np.array(lengths)[slots] + depths
    drafts = tokens[slots, positions]
    for row, length in zip(tokens, lengths, strict=True):
        row[_PROMPT + length :] = 9  # the table does not hold the drafts
    history = History(tokens, drafts, depths, marker_table(_MARKERS))
    return Case(np.array(requests), slots, positions, history)


def compare(device: str, lengths: tuple[int, ...] = (12, 1100)) -> None:
    """Raise Mismatch unless they agree. The runners pass slots of either width."""
    example = case(list(lengths))
    expected = example.subkeys(None)
    for slot_type in (np.int32, np.int64):
        slots: I64 = example.slots.astype(slot_type)
        if (replace(example, slots=slots).subkeys(device) != expected).any():
            raise Mismatch(f"the context kernel on {device} gave another subkey than the reference")
