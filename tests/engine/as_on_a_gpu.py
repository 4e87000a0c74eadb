"""Has a real engine on the CPU hand our processor its tensors as those of a stand-in GPU."""

import contextlib
import copy
import sys
from dataclasses import replace
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from types import SimpleNamespace

import torch
from vllm.platforms import current_platform
from vllm.v1.worker.gpu.sample import gumbel, sampler

from testbed import stand_in_gpu
from testbed.stand_in_gpu import on_gpu
from wepa_vllm.engine.processor import WepaLogitsProcessor

GPU = 1


def _moved(source):
    """Runner V1's device, or runner V2's request states."""
    device = torch.device("cuda", GPU)
    if isinstance(source, torch.device):
        return device
    table = copy.copy(source.all_token_ids)
    table.gpu = on_gpu(table.gpu, GPU)
    return replace(source, device=device, all_token_ids=table)


def _moved_context(context):
    tensors = {name: each for name, each in vars(context).items() if torch.is_tensor(each)}
    return replace(context, **{name: on_gpu(each, GPU) for name, each in tensors.items()})


def _offer_flashinfer(seen):
    """Has runner V2 use its fused sampler where it would on CUDA."""

    def from_probs(probs, top_p, deterministic):
        seen["fused draws"] += 1
        return torch.multinomial(probs, 1)

    sampler.flashinfer_sampler_supported = lambda: True
    flashinfer = module_from_spec(ModuleSpec("flashinfer", None))
    flashinfer.sampling = SimpleNamespace(top_p_sampling_from_probs=from_probs)
    sys.modules["flashinfer"] = flashinfer


def _watch_final_draws(seen):
    """Counts the launches of vLLM's last kernel, by whether one on the GPU was compiled alike.

    Only our warm-up gives that kernel the stand-in's tensors.
    """
    warmed_up = set()
    kernel = gumbel._gumbel_sample_kernel
    run = kernel.run

    def noting(*args, grid, **kwargs):
        given = (*args, *kwargs.values())
        variant = tuple(each.dtype if torch.is_tensor(each) else each for each in given)
        if args[0].is_cuda:
            warmed_up.add(variant)
        seen["warm draws" if variant in warmed_up else "cold draws"] += 1
        return run(*args, grid=grid, **kwargs)

    kernel.run = noting


@contextlib.contextmanager
def installed(seen):
    """Counts in `seen` the processor's launches, and its waits for the device, after start-up."""
    build, apply = WepaLogitsProcessor.__init__, WepaLogitsProcessor.apply

    def building(self, config, source, *rest):
        torch.cuda.set_device(GPU)
        if not rest:  # runner V2
            _offer_flashinfer(seen)
            _watch_final_draws(seen)
        build(self, config, _moved(source), *rest)

    def applying(self, logits, *context):
        waits, launches = record.waits, len(record.launches)
        apply(self, on_gpu(logits, GPU), *map(_moved_context, context))
        seen.update(waits=record.waits - waits, launches=len(record.launches) - launches)
        return logits

    WepaLogitsProcessor.__init__, WepaLogitsProcessor.apply = building, applying
    assert current_platform.is_cpu()
    with stand_in_gpu.installed() as record:
        yield
