"""What the Triton kernels compile to. Needs no GPU: python -m testbed.compiled [--peer]

The real launch code runs with its launches recorded, so what gets compiled is what a GPU would get.
"""

import json
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import JITFunction, create_function_from_signature

from wepa_kernels.layout import CONTEXT_WORDS, REQUEST, History, ScreenedTexts
from wepa_kernels.triton import runtime
from wepa_vllm.automata.ring import Ring
from wepa_vllm.detection.evidence.ring import prior
from wepa_vllm.detection.text.candidates import Candidate

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "sm_100": GPUTarget("cuda", 100, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
VOCABULARY = 151_936
Launch = tuple[Any, tuple[Any, ...], dict[str, Any]]


def record(work: Callable[[], Any]) -> list[Launch]:
    launches: list[Launch] = []

    def note(kernel: Any, *args: Any, grid: Any, warmup: bool, **kwargs: Any) -> None:
        launches.append((kernel, args, kwargs))

    on_host = patch.object(runtime, "device", lambda: "cpu")  # before the kernels import it
    with on_host, patch.object(JITFunction, "run", note), np.errstate(all="ignore"):
        work()
    return launches


def _sample(rows: int, any_cuts: bool = True, vocabulary: int = VOCABULARY) -> None:
    from wepa_kernels.triton.sampling import sample

    table = torch.zeros((256, len(REQUEST)), dtype=torch.int32)
    slots = torch.zeros(2 * rows, dtype=torch.int32)[rows:]  # vLLM passes slices, aligned or not
    subkeys = torch.zeros((4, 4096), dtype=torch.int32)
    sample(torch.empty(rows, vocabulary), table, slots, slots.long(), subkeys, any_cuts)


def _fill(rows: int) -> None:
    from wepa_kernels.triton.contexts import fill
    from wepa_kernels.triton.mirror import Mirror

    table = torch.zeros((256, len(REQUEST)), dtype=torch.int32)
    slots = torch.zeros(2 * rows, dtype=torch.int32)[rows:]
    tokens = torch.zeros((256, 100 + rows), dtype=torch.int32)
    history = History(tokens, slots, slots, torch.zeros((rows % 4, rows), dtype=torch.int32))
    subkeys = torch.zeros((4, 4096 + rows), dtype=torch.int32)
    fill(subkeys, table, slots, slots.long(), history, Mirror(256, rows - 1, "cpu"))


def _detect(length: int) -> None:
    from wepa_kernels.triton import levenshtein, likelihood, noise, race, screen

    key, tokens, offsets = Ring(bytes(32)), np.arange(length), np.array([0, length])
    levels = noise.levels(key.subkeys[None], tokens, 0)
    expected = prior.expect(key.shape, Candidate(tokens, np.zeros(length, np.uint16), 1.0))
    likelihood.forward(levels, prior.alignments(key.shape, [expected], tokens))
    racers, weights = np.zeros((length, 6), np.int64), np.zeros((length, 5), np.float32)
    race.levels(race.exponentials(key.subkeys[None], tokens), racers, weights)
    levenshtein.distances(tokens, offsets, key.subkeys[None], 1, 0)
    seeds = np.zeros((1, 2), np.uint32)
    levenshtein.null_distances(tokens, offsets, seeds, range(length), key.shape.states, 1, 0)
    states = np.zeros((length, CONTEXT_WORDS), np.uint32)
    texts = ScreenedTexts(offsets, tokens, states, np.zeros(length, np.float32), tokens > 0)
    screen.rough_es(np.zeros((length, 4), np.uint32), np.ones(4, np.float32), texts)


def _peer() -> None:
    backends = triton.backends.backends  # vLLM's CPU build uses Triton only if it finds this name
    with patch.dict(backends, cpu=backends["nvidia"]):
        from vllm.v1.worker.gpu.sample.watermark import philox_gumbel_sample

    philox_gumbel_sample(
        torch.empty(1, VOCABULARY), torch.zeros((1, 4), dtype=torch.long), 2**40 + 3
    )


def _source(launch: Launch, target: GPUTarget) -> tuple[ASTSource, Any]:
    kernel, args, kwargs = launch
    if target.backend == "hip":  # as `sampling` leaves it out there
        kwargs = {name: value for name, value in kwargs.items() if name != "maxnreg"}
    backend = make_backend(target)
    bound = create_function_from_signature(kernel.signature, kernel.params, backend)(
        *args, **kwargs
    )
    options, signature, constants, attributes = kernel._pack_args(backend, kwargs, *bound)
    return ASTSource(kernel, signature, constants, attributes), options


def _facts(launch: Launch, target: GPUTarget) -> dict[str, int]:
    source, options = _source(launch, target)
    code = triton.compile(source, target=target, options=options.__dict__).asm
    if target.backend == "hip":
        fields = {"registers": r"\.vgpr_count:\s*(\d+)", "spilled": r"\.vgpr_spill_count:\s*(\d+)"}
        return {name: int(re.findall(field, code["amdgcn"])[0]) for name, field in fields.items()}
    with tempfile.NamedTemporaryFile() as cubin:
        cubin.write(code["cubin"])
        cubin.flush()
        tools = triton.knobs.nvidia
        usage = subprocess.check_output([tools.cuobjdump.path, "-res-usage", cubin.name], text=True)
        sass = subprocess.check_output(
            [tools.nvdisasm.path, "-c", cubin.name], text=True, stderr=subprocess.DEVNULL
        )
    used = {name: int(size) for name, size in re.findall(r"(REG|STACK|LOCAL):(\d+)", usage)}
    return {
        "registers": used["REG"],
        "spilled": used["STACK"] + used["LOCAL"],
        "instructions": len(re.findall(r"^\s+/\*[0-9a-f]{4,}\*/\s+(?!NOP)\S", sass, re.MULTILINE)),
    }


def _uneven_sums(vocabulary: int, fused: bool) -> int:
    """How often a shuffled value goes into a fused multiply-add in `cut`'s PTX, so that two
    threads round one sum differently. ptxas may fuse any addition that names no rounding.
    """
    launches = record(lambda: _sample(1, vocabulary=vocabulary))
    kernel, args, kwargs = next(each for each in launches if each[0].__name__ == "cut_kernel")
    source, options = _source(
        (kernel, args, kwargs | {"enable_fp_fusion": True} if fused else kwargs), TARGETS["sm_90"]
    )
    ptx = triton.compile(source, target=TARGETS["sm_90"], options=options.__dict__).asm["ptx"]
    shuffled = set(re.findall(r"shfl\.sync\S*\s+(%\w+)", ptx))
    shuffled |= {
        new for new, old in re.findall(r"mov\.b32\s+(%\w+), (%\w+)", ptx) if old in shuffled
    }
    fusable = re.findall(r"(?:fma\.rn|add)(?:\.ftz)?\.f32\s+([^;]*);", ptx)
    return sum(not shuffled.isdisjoint(re.findall(r"%\w+", operands)[1:]) for operands in fusable)


def _name(launch: Launch) -> str:
    name = launch[0].__name__
    return f"{name} (null keys)" if launch[1][-1] is True else name


def report(peer: bool) -> dict[str, Any]:
    launches = record(
        lambda: [work(n) for n in (1, 3, 16, 257) for work in (_fill, _sample, _detect)]
    )
    variants: dict[str, set[str]] = {}
    for launch in launches:
        variants.setdefault(_name(launch), set()).add(_source(launch, TARGETS["sm_90"])[0].hash())
    kernels = {_name(launch): launch for launch in launches + (record(_peer) if peer else [])}
    return {
        "triton": triton.__version__,
        "uneven_sums": {size: _uneven_sums(size, False) for size in (32_000, 49_152, VOCABULARY)},
        "uneven_sums_if_fused": _uneven_sums(32_000, True),
        "launches_per_step": {
            "no cuts": len(record(lambda: _sample(8, False))),
            "cuts": len(record(lambda: _sample(8))),
            "more under context keys": len(record(lambda: _fill(8))),
        },
        "compilations_over_sizes": {name: len(hashes) for name, hashes in variants.items()},
        "kernels": {
            name: {label: _facts(launch, target) for label, target in TARGETS.items()}
            for name, launch in kernels.items()
        },
    }


if __name__ == "__main__":
    print(json.dumps(report("--peer" in sys.argv)))
