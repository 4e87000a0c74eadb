"""Arrays in, arrays out. Internal to wepa-vllm: nothing here is a stable interface.

`reference` (NumPy), `cpu` (Numba) and `triton` hold files of the same names and functions;
`reference` documents them and judges the other two. `layout` defines the arrays that they share,
and `interface` their signatures. Small serial jobs, such as `ring_proposals` and `chains`, run on
the host whatever the device, and so have no Triton version.
"""

import os


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
