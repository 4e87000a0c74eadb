"""Linear layers in 16-bit fixed point, for CPUs that have AVX2 but no bfloat16.

There they are nearly twice as fast as float32, which the evaluation's large model needs. Each block
of 128 numbers has a scale and 13 bits, so a product errs less than in bfloat16.
"""

import ctypes
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import torch

_BLOCK = 128
_PANEL = 16
_ROWS_AT_ONCE = 96  # which then stay in the cache


def fits(linear: torch.nn.Linear) -> bool:
    """Whether this machine and this layer's shape allow it."""
    has_tools = torch.backends.cpu.get_cpu_capability().startswith("AVX") and shutil.which("cc")
    in_panels = linear.out_features % _PANEL == 0
    return bool(has_tools and in_panels and linear.bias is None)


@cache
def _library() -> ctypes.CDLL:
    source = Path(__file__).with_suffix(".c")
    flags = ["-O3", "-mavx2", "-mfma", "-ffinite-math-only", "-fno-math-errno", "-fno-signed-zeros"]
    flags.append("-fopenmp")
    with tempfile.TemporaryDirectory() as folder:
        built = Path(folder, "fixed_point.so")
        subprocess.run(["cc", *flags, "-shared", "-fPIC", source, "-o", built], check=True)
        return ctypes.CDLL(str(built))


def _call(name: str, *arguments: torch.Tensor | int) -> None:
    words = (each if isinstance(each, int) else each.data_ptr() for each in arguments)
    getattr(_library(), name)(*map(ctypes.c_int64, words))


def _in_whole_blocks(rows: torch.Tensor) -> torch.Tensor:
    missing = -rows.shape[1] % _BLOCK
    return torch.nn.functional.pad(rows, (0, missing)) if missing else rows.contiguous()


def convert(linear: torch.nn.Linear) -> None:
    """Make the layer multiply in fixed point, on torch's threads, and free its own weights."""
    weight = _in_whole_blocks(linear.weight.detach().float())
    outputs, inputs = weight.shape
    packed = torch.empty(outputs * inputs, dtype=torch.int16)
    scales = torch.empty(outputs * inputs // _BLOCK)
    _call("pack", weight, outputs, inputs, packed, scales)

    def forward(values: torch.Tensor) -> torch.Tensor:
        rows = _in_whole_blocks(values.reshape(-1, values.shape[-1]))
        result = torch.empty(len(rows), outputs)
        threads = torch.get_num_threads()
        for some, out in zip(rows.split(_ROWS_AT_ONCE), result.split(_ROWS_AT_ONCE), strict=True):
            _call("multiply", some, len(some), inputs, packed, scales, outputs, out, threads)
        return result.view(*values.shape[:-1], outputs)

    linear.forward = forward
    linear.weight = torch.nn.Parameter(torch.empty(0), requires_grad=False)
