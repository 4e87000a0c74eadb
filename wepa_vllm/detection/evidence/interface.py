"""What a kind of key must offer, so that it can be scored without knowing the kind."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

from wepa_kernels.layout import F32
from wepa_vllm.automata.base import Automaton
from wepa_vllm.detection.common.backend import Backend
from wepa_vllm.detection.common.control import Control
from wepa_vllm.detection.text.candidates import Candidate
from wepa_vllm.detection.text.tokenizer import TextTokenizer

_FALSE_PASSAGES = 0.05


@dataclass(frozen=True)
class Passage:
    """Tokens of a candidate that carry the mark. `end` is exclusive."""

    begin: int
    end: int
    log_e: float  # its own evidence, less the cost of searching its window for it
    # [end - begin] how far the noise favoured each token, as a Gumbel number, where that is known
    luck: F32 | None = field(default=None, compare=False)

    def moved(self, tokens: int) -> "Passage":
        return replace(self, begin=self.begin + tokens, end=self.end + tokens)

    def weighted(self, log_share: float) -> "Passage":
        return replace(self, log_e=self.log_e + log_share)


def least_among(count: int) -> float:
    """The log e that a passage needs to be shown as one of `count`.

    This is the e-value form of Benjamini and Hochberg's rule: the more passages a text has, the
    less each must prove, while the share of false ones stays low.
    """
    return -math.log(_FALSE_PASSAGES * count)


class OtherOrder(Protocol):
    """The pieces of a text in another order, which may be tested as a candidate of its own."""

    def candidate(self, tokenizer: TextTokenizer) -> Candidate: ...


class WindowScore(Protocol):
    """One window of a candidate under one key. It may hold much noise, so do not keep it."""

    @property
    def candidate(self) -> Candidate: ...

    @property
    def automaton(self) -> Automaton: ...

    @property
    def log_e(self) -> float:
        """Under an unrelated key, E has a mean of at most 1."""

    @property
    def log_share(self) -> float:
        """The window's weight in its candidate's E. No key affects it, and they sum to 1."""

    def passages(self, least_log_e: float) -> list[Passage]:
        """The strongest passage, and at least all others that reach `least_log_e`."""

    def other_orders(self, needed_log_e: float) -> Sequence[OtherOrder]:
        """The orders of the text's pieces that might reach `needed_log_e`, their share paid."""

    def calibration(self) -> Callable[[], float]:
        """A function that gives the window's calibrated log p, and is small enough to keep."""


@dataclass(frozen=True)
class PoolScore:
    """Several texts together under one key."""

    log_e: float
    calibrate: Callable[[], float] | None  # gives the calibrated log p; None for a large pool


@dataclass(frozen=True)
class Handicap:
    """Roughly how a key's test stands to `expectation.freedom`. It affects no p-value."""

    search: float  # nats that it spends on finding the mark's place, after calibration
    share: float = 1.0  # of the tokens' evidence that it gets
    each_in_a_pool: float | None = None  # nats that each text pays anew; None if they do not add up


@dataclass(frozen=True)
class Kind:
    # Scores every window of every candidate, under each of some keys that have one shape.
    score: Callable[[Backend, Sequence[Any], Sequence[Candidate], Control], Iterator[WindowScore]]
    # The work on one token under a key of some shape, in cells: one state of a ring is one cell.
    cells_per_token: Callable[[Any], int]
    calibrated_tokens: int  # calibration costs many passes, so a longer text goes without
    handicap: Callable[[Any], Handicap]  # of a key of some shape
    # Multiplies the evidence of several texts, under each of some keys that have one shape.
    pool: (
        Callable[[Backend, Sequence[Any], Sequence[Candidate], Control], list[PoolScore]] | None
    ) = None
    reordering_share: float = 0.0  # of a string's alpha, which the other orders have between them
    # A quick, rough E of a short text with no view, under each of some keys that have one shape.
    first_look: Callable[[Backend, Sequence[Any], Candidate], list[float]] | None = None
