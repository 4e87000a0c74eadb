"""The kernels that a device gets."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import Any

from wepa_kernels.layout import F64, U8


@dataclass(frozen=True)
class Backend:
    """The functions of these names in `wepa_kernels.reference`, less their `threads`."""

    name: str
    levels: Callable[..., U8]
    forward: Callable[..., F64]
    distances: Callable[..., F64]
    null_distances: Callable[..., F64]

    @classmethod
    def load(cls, device: str, threads: int) -> "Backend":
        if device not in ("cpu", "cuda"):
            raise ValueError(f"the detection device must be cpu or cuda, not {device!r}")
        package, name = ("cpu", "numba") if device == "cpu" else ("triton", "triton")

        def function(module: str, attribute: str) -> Any:
            found = getattr(import_module(f"wepa_kernels.{package}.{module}"), attribute)
            return partial(found, threads=threads)

        if device == "cuda":
            try:
                import_module("wepa_kernels.triton.runtime").device()
            except ImportError as error:
                raise ValueError("detection on cuda needs torch and Triton") from error
        return cls(
            name,
            function("noise", "levels"),
            function("likelihood", "forward"),
            function("levenshtein", "distances"),
            function("levenshtein", "null_distances"),
        )
