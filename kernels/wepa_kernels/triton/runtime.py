"""Moving arrays to the device that the kernels run on."""

from typing import Any

import numpy as np
import torch
import triton
from numpy.typing import NDArray

SCRATCH_BYTES = 2**27  # the most that one launch of a detection kernel takes for its rows
_gpu: int | None = None  # for all detection in this process; None for each thread's current one


def choose(gpu: int | None) -> None:
    """Run all detection on this GPU. Raises ValueError if there is none such."""
    global _gpu
    if gpu is not None and torch.cuda.is_available() and gpu >= torch.cuda.device_count():
        raise ValueError(f"there is no GPU {gpu}: torch sees {torch.cuda.device_count()}")
    _gpu = gpu
    device()


def device() -> str:
    """Where the kernels' tensors belong. Without a GPU, Triton's interpreter takes the host's."""
    if torch.cuda.is_available():
        if _gpu is not None:
            torch.cuda.set_device(_gpu)  # Triton launches on this thread's current device
        return "cuda"
    if not triton.knobs.runtime.interpret:
        raise ValueError("the Triton kernels need a GPU, and torch sees none")
    return "cpu"


def upload(array: NDArray[Any]) -> torch.Tensor:
    """A contiguous copy on the device; unsigned words travel as int32."""
    array = np.ascontiguousarray(array)
    return torch.tensor(
        array.view(np.int32) if array.dtype == np.uint32 else array, device=device()
    )
