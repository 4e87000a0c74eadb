"""How much ten answers to one prompt differ."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import permutations
from typing import Any

import numpy as np

from benchmarks.evaluation.bench import Bench
from benchmarks.evaluation.schemes import Unmarked, VllmGumbel
from testbed.batching import Request
from testbed.large_model import LargeModel
from testbed.marking import WepaContext
from testbed.model import CHAT, Sampler
from testbed.tasks import Task
from wepa_serve.measuring.intervals import mean
from wepa_vllm.requests import Occasion

_PROMPTS = 48
_SAMPLES = 10
_TOKENS = 32


def _main_lane(key: int, seed: int, repeats: int) -> Sampler:
    occasion = Occasion(max_tokens=_TOKENS, repeats=repeats)
    return WepaContext(seed=key, main_lane=True).sampler(CHAT, seed, occasion)


# From the number of a prompt, which has keys of its own, and that of a sample
_SAMPLERS: dict[str, Callable[[int, int], Sampler]] = {
    "unmarked": lambda _, sample: Unmarked().sampler(CHAT, sample),
    "context key, one server": lambda key, sample: _main_lane(key, sample, repeats=sample),
    "context key, a new server each time": lambda key, sample: _main_lane(key, sample, repeats=0),
    # Its sampler takes two seeds in a row.
    "vLLM": lambda key, sample: VllmGumbel(key).sampler(CHAT, 2 * sample),
}


def trigrams(tokens: Sequence[int]) -> set[tuple[int, ...]]:
    return set(zip(tokens, tokens[1:], tokens[2:], strict=False))


def _shared(answers: list[list[int]]) -> float:
    """The share of one answer's trigrams that another has too, as the mean over all pairs."""
    pairs = permutations(map(trigrams, answers), 2)
    return float(np.mean([len(one & other) / max(1, len(one)) for one, other in pairs]))


def _write(model: LargeModel, task: Task, key: int) -> dict[str, list[list[int]]]:
    prompt = model.rendered(task)
    groups = {
        name: [Request(prompt, sampler(key, sample), _TOKENS) for sample in range(_SAMPLES)]
        for name, sampler in _SAMPLERS.items()
    }
    list(model.network.answer(request for group in groups.values() for request in group))
    return {name: [request.tokens for request in group] for name, group in groups.items()}


def variety(bench: Bench) -> dict[str, Any]:
    tasks = [task for task in bench.tasks if task.kind == "chat"][:_PROMPTS]
    model = bench.model
    by_prompt = [
        model.store.get("ten answers", (task, list(_SAMPLERS)), partial(_write, model, task, key))
        for key, task in enumerate(tasks)
    ]
    return {
        name: {
            "different": mean([len(set(map(tuple, each[name]))) for each in by_prompt]),
            "shared trigrams": mean([_shared(each[name]) for each in by_prompt]),
        }
        for name in _SAMPLERS
    }
