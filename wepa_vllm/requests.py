"""A request's walk through an automaton, as the record that the sampling kernels take."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wepa_kernels.layout import ALL_BITS, REQUEST, SECRET_FIELDS, U32
from wepa_vllm.automata.base import Automaton
from wepa_vllm.automata.context import Context
from wepa_vllm.automata.ring import Ring
from wepa_vllm.automata.shapes import ContextShape

# Under a context key, two answers in one lane part where their noise comes from their nonces: at
# the first positions, and at a share of the others. A detector takes such a token for an edit, so
# these numbers are no part of the format.
FRESH_START = 6
_FRESH_START_WITH_MAIN_LANE = 8  # since more answers share that lane
FRESH_SHARE = 0.04
# A caller who wants more samples than there are lanes asks for variety. So each further round over
# the lanes opens with this many more such positions. They are unmarked, so they have two limits.
_FRESH_FOR_A_ROUND = 4
_MOST_FRESH_START = 14
_MOST_FRESH_PART = 0.5  # of the tokens that the answer may have


def fresh_start(shape: ContextShape) -> int:
    """How many unmarked tokens open an answer, unless it is a late sample."""
    return _FRESH_START_WITH_MAIN_LANE if shape.main_lane else FRESH_START


@dataclass(frozen=True)
class Occasion:
    """What the API process knows of an answer, beyond its nonce. All but the first two fields
    count only under a key with a main lane."""

    sample: int = 0  # its number among the request's n
    max_tokens: int = 2**31
    repeats: int = 0  # the answers that its prompt has had lately
    continued: int = 0  # the last tokens of its prompt, which are the answer so far
    reasons: bool = False  # whether it will reason first


_FIRST_ANSWER = Occasion()


@dataclass(frozen=True)
class SamplingRule:
    """A temperature, and the cuts that follow it."""

    temperature: float = 1.0
    min_p: float = 0.0
    top_k: int = 0
    top_p: float = 1.0


class SubkeyTable:
    """The subkeys of several automata side by side, so that one kernel call serves them all.

    The rings' columns come first. A context key has too many states for a table, so the last
    `rows` columns are written anew at each step, one for each row of the logits.
    """

    def __init__(self, automata: Sequence[Automaton], rows: int = 0) -> None:
        self._rings: list[Ring] = []
        self.rows = rows
        self.add([each for each in automata if isinstance(each, Ring)])

    def add(self, rings: Sequence[Ring]) -> None:
        """Earlier rings keep their columns, so their requests go on. `subkeys` is then new."""
        self._rings += rings
        firsts = np.cumsum([0] + [ring.shape.states for ring in self._rings])
        self._first_state = dict(zip((ring.id for ring in self._rings), firsts, strict=False))
        self.subkeys = self._columns()

    def _columns(self) -> U32:
        for_rows = np.zeros((4, self.rows), np.uint32)
        return np.concatenate([*(ring.subkeys for ring in self._rings), for_rows], axis=1)

    def reserve(self, rows: int) -> None:
        """Have columns for at least this many rows. `subkeys` may then be another array."""
        if rows > self.rows:
            self.rows = rows
            self.subkeys = self._columns()

    def request(
        self,
        automaton: Automaton,
        nonce: bytes,
        rule: SamplingRule,
        origin: int = 0,
        occasion: Occasion = _FIRST_ANSWER,
    ) -> np.void:
        """The record of a request, or of one of its n samples. The first is what n = 1 gives.

        The nonce alone fixes its walk on a ring, or its lane among even ones. It is hashed with the
        secret, so that a client who knows it, as with a seed, still cannot tell the state.
        """
        low, high, draw = _drawn(automaton, nonce)
        if occasion.sample:
            low, high, _ = _drawn(automaton, b"%s/%d" % (nonce, occasion.sample))
        values = {
            "nonce_low": low,
            "nonce_high": high,
            "origin": origin,
            # These two are clamped, as vLLM admits values that 32 bits cannot hold.
            "top_k": min(max(rule.top_k, 0), 2**31 - 1),
            "temperature": min(rule.temperature, 1e30),
            "log_min_p": math.log(rule.min_p) if rule.min_p > 0 else -math.inf,
            "top_p": rule.top_p,
        }
        if isinstance(automaton, Context):
            values |= _of_context(automaton, draw, occasion, origin)
        else:
            assert isinstance(automaton, Ring)
            values |= _of_ring(automaton, self._first_state[automaton.id])
        return np.array([tuple(values.get(name, 0) for name in REQUEST.names or ())], REQUEST)[0]


def _drawn(automaton: Automaton, nonce: bytes) -> list[int]:
    return list(np.frombuffer(automaton.derive("nonce", nonce, 12), "<u4").tolist())


def _of_ring(ring: Ring, first_state: int) -> dict[str, int]:
    shape = ring.shape
    return {
        "states": shape.states,
        "first_state": first_state,
        "degree": shape.degree,
        "bits": shape.kernel_bits,
    }


def _of_context(key: Context, draw: int, occasion: Occasion, origin: int) -> dict[str, int]:
    lanes = key.shape.lanes
    if key.shape.main_lane:
        number = occasion.sample + occasion.repeats
        # An answer takes the lane after that of its reasoning.
        lane = number - occasion.reasons
        continued = occasion.continued
    else:
        number = occasion.sample
        lane = (draw * lanes >> 32) + number
        continued = 0
    usual = fresh_start(key.shape)
    most = min(_MOST_FRESH_START, int(_MOST_FRESH_PART * occasion.max_tokens))
    further = min(_FRESH_FOR_A_ROUND * (number // lanes), max(0, most - usual))
    return {
        "states": 1,
        "degree": 1,
        "bits": ALL_BITS,
        "lanes": lanes,
        "lane": lane % lanes,
        "origin": origin - continued,
        "fresh_start": max(usual, continued) + further,
        "fresh_share": int(FRESH_SHARE * 2**32),
        **dict(zip(SECRET_FIELDS, key.siphash_key.tolist(), strict=True)),
    }
