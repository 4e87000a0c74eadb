"""A request's walk through an automaton, as the record that the sampling kernels take."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wepa_kernels.layout import REQUEST
from wepa_vllm.automata.base import Automaton
from wepa_vllm.automata.ring import Ring


@dataclass(frozen=True)
class SamplingRule:
    """A temperature, and the cuts that follow it."""

    temperature: float = 1.0
    min_p: float = 0.0
    top_k: int = 0
    top_p: float = 1.0


class SubkeyTable:
    """The subkeys of several automata side by side, so that one kernel call serves them all."""

    def __init__(self, automata: Sequence[Automaton]) -> None:
        automata = [each for each in automata if isinstance(each, Ring)]
        self.subkeys = np.concatenate([each.subkeys for each in automata], axis=1)
        firsts = np.cumsum([0] + [each.shape.states for each in automata])
        self._first_state = dict(zip((each.id for each in automata), firsts, strict=False))

    def request(
        self, automaton: Automaton, nonce: bytes, rule: SamplingRule, origin: int = 0
    ) -> np.void:
        """A request's record. The nonce alone fixes its walk.

        The nonce is hashed with the secret, so that a client who knows it, as with a seed, still
        cannot tell the state.
        """
        low, high = np.frombuffer(automaton.derive("nonce", nonce, 8), "<u4")
        first_state = self._first_state[automaton.id]
        assert isinstance(automaton, Ring)
        shape = automaton.shape
        ring = shape.states, first_state, shape.degree, shape.kernel_bits
        # Clamped, as vLLM admits values that 32 bits cannot hold.
        top_k = min(max(rule.top_k, 0), 2**31 - 1)
        temperature = min(rule.temperature, 1e30)
        log_min_p = math.log(rule.min_p) if rule.min_p > 0 else -math.inf
        record = (*ring, low, high, origin, top_k, temperature, log_min_p, rule.top_p)
        return np.array([record], REQUEST)[0]
