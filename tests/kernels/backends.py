from importlib import import_module

import numpy as np

FAST = ["cpu", "triton"]
ALL = ["reference", *FAST]


def kernels(backend, operation):
    return import_module(f"wepa_kernels.{backend}.{operation}")


def sample(backend, logits, settings, subkeys, positions, slots=None):
    """The logits after sampling, from any back end."""
    slots = np.arange(len(logits)) if slots is None else np.array(slots)
    arrays = [logits.copy(), settings, slots, np.array(positions), subkeys]
    if backend == "triton":
        arrays[1] = settings.view(np.int32)
        arrays = [kernels(backend, "runtime").upload(array) for array in arrays]
    with np.errstate(all="ignore"):  # the interpreter computes both sides of tl.where
        kernels(backend, "sampling").sample(*arrays)
    return arrays[0].cpu().numpy() if backend == "triton" else arrays[0]
