"""All that differs between a CPU and a GPU, outside the Triton kernels' own `runtime`.

CI has no GPU, so `tests/test_stand_in_gpu.py` runs these lines on a stand-in, and keeps other
files from asking which device they are on.
"""

import importlib.util
import os
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import torch


def is_interpreted() -> bool:
    """Whether Triton runs its kernels as Python, which needs no GPU."""
    return os.environ.get("TRITON_INTERPRET") == "1"


def backend_name(device: str) -> str:
    """The kernels that a device gets: "triton" or "numba"."""
    return "triton" if device != "cpu" or is_interpreted() else "numba"


def describe_gpu() -> str | None:
    """The current GPU's name, capability and toolkit, or None if torch sees no GPU."""
    if not importlib.util.find_spec("torch"):
        return None
    import torch

    if not torch.cuda.is_available():
        return None
    toolkit = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"
    major, minor = torch.cuda.get_device_capability()
    return f"{torch.cuda.get_device_name()}, capability {major}.{minor}, {toolkit}"


def send(array: NDArray[Any], target: "torch.Tensor") -> None:
    """Copy an array into a tensor without waiting for its device.

    The caller may change the array at once, since pinning it makes a copy.
    """
    import torch

    source = torch.from_numpy(_signed(array))
    if target.is_cuda:
        source = source.pin_memory()
    target.copy_(source, non_blocking=True)


def upload(array: NDArray[Any], device: "torch.device | str") -> "torch.Tensor":
    """A copy of an array on a device, made without waiting for it."""
    import torch

    dtype = torch.from_numpy(_signed(array)).dtype
    target = torch.empty(_signed(array).shape, dtype=dtype, device=device)
    send(array, target)
    return target


def _signed(array: NDArray[Any]) -> NDArray[Any]:
    """The array as the kernels take it: unsigned words as int32, and a record as a row of them."""
    array = np.ascontiguousarray(array)
    if array.dtype.names:
        return array.view(np.int32).reshape(len(array), -1)
    return array.view(np.int32) if array.dtype == np.uint32 else array
