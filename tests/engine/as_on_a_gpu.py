"""Has a real engine on the CPU hand our processor its tensors as those of a stand-in GPU."""

import contextlib
import copy
from dataclasses import replace

import torch
from vllm.platforms import current_platform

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


@contextlib.contextmanager
def installed(seen):
    """Counts in `seen` the processor's launches, and its waits for the device, after start-up."""
    build, apply = WepaLogitsProcessor.__init__, WepaLogitsProcessor.apply

    def building(self, config, source, *rest):
        torch.cuda.set_device(GPU)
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
