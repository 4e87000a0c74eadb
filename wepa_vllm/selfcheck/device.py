"""Running the sampling kernels of a device on arrays from the host."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from wepa_kernels import usable_cores
from wepa_kernels.layout import F32, I64, U32
from wepa_vllm.devices import backend_name, upload


@dataclass(frozen=True)
class Batch:
    """Row r belongs to request r."""

    logits: F32
    requests: NDArray[np.void]
    positions: I64
    subkeys: U32

    def step(self, device: str, slot_type: type = np.int64) -> Callable[[], I64]:
        """A function that samples a copy of the logits, and gives each row's one finite token, or
        -1 where there are more or none."""
        slots: I64 = np.arange(len(self.logits), dtype=slot_type)
        if backend_name(device) == "numba":
            from wepa_kernels.cpu.sampling import sample as sample_on_cpu

            def on_cpu() -> I64:
                logits = self.logits.copy()
                sample_on_cpu(
                    logits, self.requests, slots, self.positions, self.subkeys, usable_cores()
                )
                finite = np.isfinite(logits)
                return np.where(finite.sum(axis=1) == 1, finite.argmax(axis=1), -1)

            return on_cpu
        import torch

        from wepa_kernels.triton.sampling import sample

        arrays = self.logits, self.requests, slots, self.positions, self.subkeys
        source, *rest = (upload(array, device) for array in arrays)

        def on_device() -> I64:
            logits = source.clone()
            with np.errstate(all="ignore"):  # the interpreter computes both sides of tl.where
                sample(logits, *rest)
            only = logits.isfinite().sum(1) == 1
            return np.asarray(torch.where(only, logits.argmax(1), -1).cpu())

        return on_device
