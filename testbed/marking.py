"""The product's sampler under fixed keys, for generating outside an engine."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch

from testbed.model import Sampler, Sampling
from wepa_kernels.cpu.contexts import fill
from wepa_kernels.cpu.sampling import sample
from wepa_kernels.layout import History, marker_table
from wepa_vllm import Key
from wepa_vllm.automata.base import Automaton
from wepa_vllm.automata.context import Context
from wepa_vllm.automata.shapes import DEFAULT_LANES, ContextShape
from wepa_vllm.key import entry_of
from wepa_vllm.keyfile import KeyEntry
from wepa_vllm.requests import Occasion, SamplingRule, SubkeyTable


def _secret(seed: int) -> bytes:
    return hashlib.sha256(f"evaluation {seed}".encode()).digest()


@cache
def key(states: int = 4096, degree: int = 1, bits: int | None = None, seed: int = 0) -> Key:
    return Key(_secret(seed), states, degree, bits)


@cache
def context_key(lanes: int = DEFAULT_LANES, seed: int = 0, main_lane: bool | None = None) -> Key:
    return Key(KeyEntry(Context(_secret(seed), ContextShape(lanes, main_lane))))


_FIRST_ANSWER = Occasion()


class Marking:
    """The product's kernels on a batch with a row for each nonce, as an engine would run them."""

    def __init__(
        self,
        key: Key,
        nonces: Sequence[bytes],
        rule: SamplingRule,
        occasion: Occasion = _FIRST_ANSWER,
    ) -> None:
        automaton = entry_of(key).automaton
        self._table = SubkeyTable([automaton], rows=len(nonces))
        origin = occasion.continued  # the prompt is one token, and then the answer so far
        self.requests = np.array(
            [self._table.request(automaton, each, rule, origin, occasion) for each in nonces]
        )

    def step(self, logits: np.ndarray, outputs: np.ndarray, threads: int = 1) -> np.ndarray:
        """Each row's next token, after `outputs` [rows, position]. This overwrites the logits."""
        rows = np.arange(len(logits))
        positions = np.full(len(rows), outputs.shape[1])
        tokens = np.pad(outputs, [(0, 0), (1, 0)]).astype(np.int32)
        no_drafts = np.zeros(len(rows), np.int32)
        history = History(tokens, no_drafts, no_drafts, marker_table([]))
        fill(self._table.subkeys, self.requests, rows, positions, history)
        sample(logits, self.requests, rows, positions, self._table.subkeys, threads)
        return logits.argmax(1)


def _sampler(
    key: Key, sampling: Sampling, seed: int, occasion: Occasion = _FIRST_ANSWER
) -> Sampler:
    cuts = SamplingRule(sampling.temperature, top_k=sampling.top_k, top_p=sampling.top_p)

    @cache
    def marking(rows: int) -> Marking:
        return Marking(key, [b"%d %d" % (seed, row) for row in range(rows)], cuts, occasion)

    def step(logits: torch.Tensor, history: torch.Tensor) -> torch.Tensor:
        return torch.from_numpy(marking(len(logits)).step(logits.numpy(), history.numpy(), 2))

    return step


@dataclass(frozen=True)
class Wepa:
    """At degree 1 this also samples for the cyclic key (EXP), which differs only in its test."""

    states: int = 4096
    degree: int = 1
    bits: int | None = None
    seed: int = 0  # of the key

    @property
    def key(self) -> Key:
        return key(self.states, self.degree, self.bits, self.seed)

    @property
    def automaton(self) -> Automaton:
        return entry_of(self.key).automaton

    def sampler(self, sampling: Sampling, seed: int) -> Sampler:
        return _sampler(self.key, sampling, seed)


@dataclass(frozen=True)
class WepaContext:
    lanes: int = DEFAULT_LANES
    seed: int = 0  # of the key
    main_lane: bool | None = None

    @property
    def key(self) -> Key:
        return context_key(self.lanes, self.seed, self.main_lane)

    def sampler(self, sampling: Sampling, seed: int, occasion: Occasion = _FIRST_ANSWER) -> Sampler:
        return _sampler(self.key, sampling, seed, occasion)


def uniform_output(scheme: Wepa, nonce: int, length: int, vocabulary: int) -> list[int]:
    table, tokens = SubkeyTable([scheme.automaton]), []
    settings = np.array([table.request(scheme.automaton, b"%d" % nonce, SamplingRule())])
    for first in range(0, length, 256):
        positions = np.arange(first, min(length, first + 256))
        logits = np.zeros((len(positions), vocabulary), np.float32)
        sample(logits, settings, 0 * positions, positions, table.subkeys, threads=2)
        tokens += logits.argmax(1).tolist()
    return tokens
