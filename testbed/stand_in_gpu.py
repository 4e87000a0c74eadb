"""Two GPUs that are not there, so that a CPU can run the lines which only a GPU reaches.

Their tensors hold real values in the host's memory, and Triton's interpreter runs the kernels on
them. What a real GPU refuses is refused: `numpy()`, an operation on tensors of two devices, and a
launch with a tensor that the current device cannot reach. Each wait for the device is counted.
"""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any
from unittest.mock import patch

import torch
from torch.utils._pytree import tree_leaves, tree_map_only
from triton.runtime.interpreter import InterpretedFunction

NAME = "a stand-in for a GPU"
COUNT = 2
MEMORY = 80 * 2**30  # bytes
_FACTORIES = "tensor", "empty", "zeros", "ones", "full", "arange", "rand", "randn", "randint"
_FETCHES = {"item", "tolist", "nonzero", "__bool__", "__int__", "__float__", "__index__"}


@dataclass
class Record:
    """What the stand-ins were asked to do."""

    waits: int = 0  # of the host for a device
    launches: list[tuple[str, int]] = field(default_factory=list)  # each kernel's name and GPU
    reads_of_pinned_memory: int = 0  # by kernels


_record = Record()
_thread = threading.local()


def _current() -> int:
    return getattr(_thread, "gpu", 0)


def _gpu_named(device: Any) -> int | None:
    """The number of the GPU that a `device` argument names, or None for any other device."""
    if not isinstance(device, str | torch.device) or torch.device(device).type != "cuda":
        return None
    index = torch.device(device).index
    if index is not None and index >= COUNT:
        raise RuntimeError("CUDA error: invalid device ordinal")
    return _current() if index is None else index


class _Pinned(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl


class _OnGpu(torch.Tensor):
    gpu: int
    is_cuda = True
    is_cpu = False

    @property
    def device(self) -> torch.device:
        return torch.device("cuda", self.gpu)

    def numpy(self, **_: Any) -> Any:
        raise TypeError(f"can't convert {self.device} device type tensor to numpy")

    def __array__(self, *_: Any, **__: Any) -> Any:
        return self.numpy()

    def cpu(self) -> torch.Tensor:
        _record.waits += 1
        return on_host(self).clone()

    def copy_(self, source: torch.Tensor, non_blocking: bool = False) -> torch.Tensor:
        is_queued = isinstance(source, _OnGpu) or (non_blocking and isinstance(source, _Pinned))
        _record.waits += not is_queued
        on_host(self).copy_(on_host(source))
        return self

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        tensors = [each for each in tree_leaves((args, kwargs)) if torch.is_tensor(each)]
        gpus = {getattr(each, "gpu", None) for each in tensors if _is_placed(each)}
        if len(gpus) > 1:
            raise RuntimeError(f"{func.__name__} expected all tensors to be on the same device")
        _record.waits += func.__name__ in _FETCHES
        args, kwargs = tree_map_only(_OnGpu, on_host, (args, kwargs or {}))
        (gpu,) = gpus
        return tree_map_only(torch.Tensor, lambda each: on_gpu(each, gpu), func(*args, **kwargs))


def _is_placed(tensor: torch.Tensor) -> bool:
    """A scalar on the host may meet tensors of any device."""
    return isinstance(tensor, _OnGpu) or tensor.ndim > 0


def on_gpu(tensor: torch.Tensor, gpu: int = 0) -> torch.Tensor:
    """The same memory, as a tensor of that GPU."""
    moved = on_host(tensor).as_subclass(_OnGpu)
    moved.gpu = gpu
    return moved


def on_host(tensor: torch.Tensor) -> torch.Tensor:
    """The same memory, as a plain tensor."""
    with torch._C.DisableTorchFunctionSubclass():
        return tensor.as_subclass(torch.Tensor)


def _factory(make: Callable[..., torch.Tensor]) -> Callable[..., torch.Tensor]:
    def on_any_device(*args: Any, device: Any = None, **kwargs: Any) -> torch.Tensor:
        gpu = _gpu_named(device)
        if gpu is None:
            return make(*args, device=device, **kwargs)
        _record.waits += make.__name__ == "tensor"  # it copies from memory that is not pinned
        return on_gpu(make(*args, **kwargs), gpu)

    return on_any_device


def _mover(to: Callable[..., torch.Tensor]) -> Callable[..., torch.Tensor]:
    def to_any_device(tensor: torch.Tensor, *args: Any, **kwargs: Any) -> torch.Tensor:
        gpu = _gpu_named(args[0] if args else None)
        if gpu is None:
            return to(tensor, *args, **kwargs)
        return on_gpu(torch.empty_like(on_host(tensor)), gpu).copy_(tensor, **kwargs)

    return to_any_device


def _launcher(run: Callable[..., Any]) -> Callable[..., Any]:
    def checked(kernel: InterpretedFunction, *args: Any, **kwargs: Any) -> Any:
        name = kernel.fn.__name__
        tensors = [each for each in tree_leaves((args, kwargs)) if torch.is_tensor(each)]
        # Beside ours, vLLM's CPU build goes on launching its own kernels on the host.
        if kernel.fn.__module__.startswith("wepa_") or any(each.is_cuda for each in tensors):
            for each in tensors:
                if isinstance(each, _Pinned):
                    _record.reads_of_pinned_memory += 1
                elif getattr(each, "gpu", None) != _current():
                    raise ValueError(f"{name} on GPU {_current()} got a tensor on {each.device}")
            _record.launches.append((name, _current()))
        args, kwargs = tree_map_only(torch.Tensor, on_host, (args, kwargs))
        return run(kernel, *args, **kwargs)

    return checked


class _Event:
    def __init__(self, enable_timing: bool = False, blocking: bool = False) -> None:
        self._time = 0.0

    def record(self, stream: object = None) -> None:
        self._time = time.perf_counter()

    def synchronize(self) -> None:
        _synchronize()

    def elapsed_time(self, later: "_Event") -> float:
        return 1e3 * (later._time - self._time)


def _synchronize() -> None:
    _record.waits += 1


@contextlib.contextmanager
def installed() -> Iterator[Record]:
    """Have torch see the stand-ins, in all threads. Triton must be interpreting."""
    global _record
    _record = Record()
    cuda = {
        "is_available": lambda: True,
        "device_count": lambda: COUNT,
        "current_device": _current,
        "set_device": lambda gpu: setattr(_thread, "gpu", gpu),
        "get_device_name": lambda: NAME,
        "get_device_capability": lambda: (9, 0),
        "synchronize": _synchronize,
        "Event": _Event,
        "_sleep": lambda cycles: None,
        "mem_get_info": lambda: (MEMORY, MEMORY),
    }
    methods = {
        "to": _mover(torch.Tensor.to),
        "pin_memory": lambda tensor: tensor.clone().as_subclass(_Pinned),
    }
    with (
        patch.multiple(torch.cuda, **cuda),
        patch.multiple(torch, **{name: _factory(getattr(torch, name)) for name in _FACTORIES}),
        patch.multiple(torch.Tensor, **methods),
        patch.object(InterpretedFunction, "run", _launcher(InterpretedFunction.run)),
    ):
        try:
            yield _record
        finally:
            _thread.gpu = 0
