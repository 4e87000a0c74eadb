"""Arrays in, arrays out. Internal to wepa-vllm: nothing here is a stable interface.

`reference` (NumPy), `cpu` (Numba) and `triton` hold the same five files with the same functions;
`reference` documents them and judges the other two. `layout` defines the arrays that they share,
and `interface` their signatures. Two small serial jobs, `cpu.planting` and `cpu.chains`, run on the
host whatever the device.
"""

import os


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
