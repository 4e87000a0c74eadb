"""A pytest plugin that sends every Triton launch through the compiler and the emulator."""

from collections import Counter
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pytest
import torch
import triton
from numpy.lib.stride_tricks import as_strided
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import JITFunction, create_function_from_signature

from tests.ptx.machine import SPACING, Launch, execute
from tests.ptx.memory import WARP, Fault, Region
from tests.ptx.parsing import Kernel, Unsupported, parse

TARGET = GPUTarget("cuda", 90, WARP)
DEFAULT_TESTS = "tests/kernels", "tests/detection/test_detector.py"  # those with "triton" in the id

bytes_read: Counter[int] = Counter()  # by the address of a storage
_launches: Counter[JITFunction] = Counter()
_faults: list[str] = []  # kept here as well, since the code under test may catch exceptions
_parse = cache(parse)


def _pointer(name: str, tensor: torch.Tensor, kernel: Kernel, regions: dict[int, Region]) -> int:
    """Lets the kernel at the tensor's own elements. Views of one storage share a region."""
    storage, size = tensor.untyped_storage(), tensor.element_size()
    if storage.data_ptr() not in regions:
        data = torch.empty(0, dtype=torch.uint8).set_(storage).numpy()
        regions[storage.data_ptr()] = Region(name, data, np.zeros(len(data), bool), kernel.sources)
    start, strides = tensor.storage_offset() * size, [step * size for step in tensor.stride()]
    allowed = regions[storage.data_ptr()].allowed[start:]
    as_strided(allowed, (*tensor.shape, size), (*strides, 1))[...] = True
    return (list(regions).index(storage.data_ptr()) + 1) * SPACING + start


def _launch(function: JITFunction, *args: Any, grid: Any, warmup: bool, **kwargs: Any) -> Any:
    """Stands in for `JITFunction.run`, and specialises the kernel on its arguments as that does."""
    backend = make_backend(TARGET)
    bind = create_function_from_signature(function.signature, function.params, backend)
    values, *rest = bind(*args, **kwargs)
    options, signature, *fixed = function._pack_args(backend, kwargs, values, *rest)
    compiled = triton.compile(ASTSource(function, signature, *fixed), TARGET, options.__dict__)
    if warmup:
        return compiled
    _launches[function] += 1
    try:
        kernel, regions = _parse(compiled.asm["ptx"]), dict[int, Region]()
        arguments = [
            _pointer(name, value, kernel, regions)
            if isinstance(value, torch.Tensor)
            else (float if signature[name].startswith("fp") else int)(value)
            for name, value in values.items()
            if signature[name] != "constexpr"
        ]
        shape = (*(grid(values) if callable(grid) else grid), 1, 1)[:3]
        threads, shared = compiled.metadata.num_warps * WARP, compiled.metadata.shared
        execute(Launch(kernel, shape, threads, shared, arguments, list(regions.values())))
        bytes_read.update({address: each.bytes_read for address, each in regions.items()})
    except (Fault, Unsupported) as error:
        _faults.append(str(error))
        raise error.with_traceback(None) from None
    return compiled


def pytest_configure(config: pytest.Config) -> None:
    from wepa_kernels.triton import runtime

    runtime.device = lambda: "cpu"  # before the kernels import it
    JITFunction.run = _launch
    config.addinivalue_line("markers", "xdist_group: unused, as all tests run in one process")
    if config.args_source != config.ArgsSource.ARGS:
        config.args = [*DEFAULT_TESTS, str(Path(__file__).with_name("triton_at_size.py"))]
        config.option.keyword = " and ".join(
            f"({words})" for words in ("triton", config.option.keyword) if words
        )


def pytest_sessionfinish(session: pytest.Session) -> None:
    if session.exitstatus == pytest.ExitCode.OK and (_faults or not _launches):
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


def pytest_unconfigure() -> None:
    for fault in dict.fromkeys(_faults) if _launches else ["no kernel was launched"]:
        print(f"FAIL  {fault}")
    print(
        f"Emulated {_launches.total()} launches of {len(_launches)} kernels "
        f"(Triton {triton.__version__}, sm_{TARGET.arch}); {len(_faults)} ended in a fault"
    )
