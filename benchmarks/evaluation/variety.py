"""How many of 100 answers to one prompt differ."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks.evaluation.bench import Bench
from benchmarks.evaluation.schemes import Unmarked, VllmGumbel
from testbed.batching import Request
from testbed.large_model import LargeModel
from testbed.marking import Wepa, WepaContext
from testbed.model import CHAT, Sampler
from testbed.tasks import Task

_PROMPTS = 10
_SAMPLES = 100
_LENGTHS = (32, 128)
# From the number of a prompt, which has keys of its own, and that of a sample
_SAMPLERS: dict[str, Callable[[int, int], Sampler]] = {
    "unmarked": lambda _, sample: Unmarked().sampler(CHAT, sample),
    "ring": lambda key, sample: Wepa(seed=key).sampler(CHAT, sample),
    "context key": lambda key, sample: WepaContext(seed=key).sampler(CHAT, sample),
    "context key, one request": lambda key, sample: WepaContext(seed=key).sampler(CHAT, 0, sample),
    # Its sampler takes two seeds in a row.
    "vLLM": lambda key, sample: VllmGumbel(key).sampler(CHAT, 2 * sample),
}


def _count(model: LargeModel, task: Task, key: int) -> dict[str, list[int]]:
    prompt = model.rendered(task)
    groups = {
        name: [Request(prompt, sampler(key, sample), max(_LENGTHS)) for sample in range(_SAMPLES)]
        for name, sampler in _SAMPLERS.items()
    }
    model.network.until_they_part(groups.values())
    return {
        name: [len({tuple(each.tokens[:length]) for each in group}) for length in _LENGTHS]
        for name, group in groups.items()
    }


def of_prompt(model: LargeModel, task: Task, key: int) -> dict[str, list[int]]:
    """For each way to sample, the different answers at each length."""
    inputs = task, key, list(_SAMPLERS), _LENGTHS
    return model.store.get("variety", inputs, partial(_count, model, task, key))


def variety(bench: Bench) -> dict[str, Any]:
    tasks = [task for task in bench.tasks if task.kind == "chat"][:_PROMPTS]
    counts = [of_prompt(bench.model, task, key) for key, task in enumerate(tasks)]
    results: dict[str, Any] = {}
    for name in _SAMPLERS:
        by_length = np.array([each[name] for each in counts]).T
        results[name] = {
            length: {"mean": float(some.mean()), "each": sorted(some.tolist())}
            for length, some in zip(_LENGTHS, by_length, strict=True)
        }
    return results
