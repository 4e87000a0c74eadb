"""Moving arrays to the device that the kernels run on."""

from typing import Any

import numpy as np
import torch
import triton
from numpy.typing import NDArray

SCRATCH_BYTES = 2**27  # the most that one launch of a detection kernel takes for its rows


def device() -> str:
    if triton.knobs.runtime.interpret:
        return "cpu"
    if not torch.cuda.is_available():
        raise ValueError("the Triton kernels need a GPU, and torch sees none")
    return "cuda"


def upload(array: NDArray[Any]) -> torch.Tensor:
    """A contiguous copy on the device; unsigned words travel as int32."""
    array = np.ascontiguousarray(array)
    return torch.tensor(
        array.view(np.int32) if array.dtype == np.uint32 else array, device=device()
    )
