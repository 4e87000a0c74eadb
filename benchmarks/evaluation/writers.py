"""The ways in which the large model answers. Each has a file in `measured/answers/`."""

from dataclasses import dataclass
from typing import Any

import torch

from benchmarks.evaluation.schemes import SynthId, Unmarked, VllmGumbel
from testbed.large_model import CONTEXT, EVEN_LANES, Writer
from testbed.marking import Wepa
from testbed.model import CHAT, Sampler, Sampling
from wepa_vllm.requests import Occasion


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
            occasion = Occasion(max_tokens=self.every, continued=start)
            return self.scheme.sampler(sampling, seed + start, occasion)(logits, history)

        return step


@dataclass(frozen=True)
class Repeated:
    """The answer to a prompt that the server has answered once before."""

    scheme: Any

    @property
    def key(self) -> Any:
        return self.scheme.key

    def sampler(self, sampling: Sampling, seed: int) -> Sampler:
        return self.scheme.sampler(sampling, seed, Occasion(repeats=1))


VLLM = Writer("vllm", VllmGumbel)
RING = Writer("ring", lambda key: Wepa(seed=key), tasks_for_a_key=10)
SYNTHID = Writer("synthid", SynthId, tasks_for_a_key=10)
HOT = Writer("hot", EVEN_LANES.scheme, 128, Sampling(1.0, top_k=2**31 - 1))
COOL = Writer("cool", EVEN_LANES.scheme, sampling=Sampling(0.4, CHAT.top_p))
GREEDY = Writer("greedy", lambda _: Unmarked(), sampling=Sampling(1.0, top_k=1))
CONTINUED = Writer("continued", lambda key: Continued(CONTEXT.scheme(key), 32), 128)
REPEATED = Writer("repeated", lambda key: Repeated(CONTEXT.scheme(key)), 128)
REWRITING = Writer("rewrites", lambda _: Unmarked())
