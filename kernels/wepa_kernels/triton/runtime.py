"""Moving arrays to the device that the kernels run on."""

from typing import Any

import numpy as np
import torch
import triton
from numpy.typing import NDArray

SCRATCH_BYTES = 2**27  # the most that one launch of a detection kernel takes for its rows
_gpu: int | None = None  # for all detection in this process; None for each thread's current one


def choose(gpu: int | None) -> None:
    global _gpu
    if gpu is not None and not triton.knobs.runtime.interpret and gpu >= torch.cuda.device_count():
        raise ValueError(f"there is no GPU {gpu}: torch sees {torch.cuda.device_count()}")
    _gpu = gpu
    device()


def device() -> str:
    if triton.knobs.runtime.interpret:
        return "cpu"
    if not torch.cuda.is_available():
        raise ValueError("the Triton kernels need a GPU, and torch sees none")
    if _gpu is not None:
        torch.cuda.set_device(_gpu)  # Triton launches on this thread's current device
    return "cuda"


def upload(array: NDArray[Any]) -> torch.Tensor:
    """A contiguous copy on the device; unsigned words travel as int32."""
    array = np.ascontiguousarray(array)
    return torch.tensor(
        array.view(np.int32) if array.dtype == np.uint32 else array, device=device()
    )
