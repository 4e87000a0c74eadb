"""The ways in which the large model answers. Each has a file in `measured/answers/`."""

from dataclasses import dataclass
from typing import Any

import torch

from benchmarks.evaluation.schemes import SynthId, Unmarked, VllmGumbel
from testbed.large_model import CONTEXT, Writer
from testbed.marking import Wepa, WepaContext
from testbed.model import CHAT, Sampler, Sampling


@dataclass(frozen=True)
class Continued:
    """An answer that is cut every `every` tokens, and continued by a new request."""

    scheme: Any
    every: int

    @property
    def key(self) -> Any:
        return self.scheme.key

    def sampler(self, sampling: Sampling, seed: int) -> Sampler:
        def step(logits: torch.Tensor, history: torch.Tensor) -> torch.Tensor:
            start = history.shape[1] - history.shape[1] % self.every
            return self.scheme.sampler(sampling, seed + start)(logits, history[:, start:])

        return step


VLLM = Writer("vllm", VllmGumbel)
RING = Writer("ring", lambda key: Wepa(seed=key), tasks_for_a_key=10)
SYNTHID = Writer("synthid", SynthId, tasks_for_a_key=10)
HOT = Writer("hot", CONTEXT.scheme, 128, Sampling(1.0, top_k=2**31 - 1))
COOL = Writer("cool", CONTEXT.scheme, sampling=Sampling(0.4, CHAT.top_p))
GREEDY = Writer("greedy", lambda _: Unmarked(), sampling=Sampling(1.0, top_k=1))
CONTINUED = Writer("continued", lambda key: Continued(WepaContext(seed=key), 32), 128)
REWRITING = Writer("rewrites", lambda _: Unmarked())
