"""The product's sampler under fixed keys, for generating outside an engine."""

import hashlib
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch

from testbed.model import Sampler, Sampling
from wepa_kernels.cpu.sampling import sample
from wepa_vllm import Key
from wepa_vllm.automata.base import Automaton
from wepa_vllm.key import entry_of
from wepa_vllm.requests import SamplingRule, SubkeyTable


@cache
def key(states: int = 4096, degree: int = 1, bits: int | None = None, seed: int = 0) -> Key:
    return Key(hashlib.sha256(f"evaluation {seed}".encode()).digest(), states, degree, bits)


@dataclass(frozen=True)
class Wepa:
    """At degree 1 this also samples for the cyclic key (EXP), which differs only in its test."""

    states: int = 4096
    degree: int = 1
    bits: int | None = None

    @property
    def key(self) -> Key:
        return key(self.states, self.degree, self.bits)

    @property
    def automaton(self) -> Automaton:
        return entry_of(self.key).automaton

    def sampler(self, sampling: Sampling, seed: int) -> Sampler:
        table = SubkeyTable([self.automaton])
        cuts = SamplingRule(sampling.temperature, top_k=sampling.top_k, top_p=sampling.top_p)

        def step(logits: torch.Tensor, history: torch.Tensor) -> torch.Tensor:
            rows = np.arange(len(logits))
            settings = np.array(
                [table.request(self.automaton, b"%d %d" % (seed, r), cuts) for r in rows]
            )
            positions = np.full(len(rows), history.shape[1])
            sample(logits.numpy(), settings, rows, positions, table.subkeys, threads=2)
            return logits.argmax(-1)

        return step


def uniform_output(scheme: Wepa, nonce: int, length: int, vocabulary: int) -> list[int]:
    table, tokens = SubkeyTable([scheme.automaton]), []
    settings = np.array([table.request(scheme.automaton, b"%d" % nonce, SamplingRule())])
    for first in range(0, length, 256):
        positions = np.arange(first, min(length, first + 256))
        logits = np.zeros((len(positions), vocabulary), np.float32)
        sample(logits, settings, 0 * positions, positions, table.subkeys, threads=2)
        tokens += logits.argmax(1).tolist()
    return tokens
