"""What a kind of key must offer, so that it can be scored without knowing the kind."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from wepa_vllm.automata.base import Automaton
from wepa_vllm.detection.common.backend import Backend
from wepa_vllm.detection.common.control import Control
from wepa_vllm.detection.text.candidates import Candidate
from wepa_vllm.detection.text.tokenizer import TextTokenizer


@dataclass(frozen=True)
class Passage:
    """Tokens of a candidate that carry the mark. `end` is exclusive."""

    begin: int
    end: int
    log_e: float  # its own evidence, less the cost of searching its window for it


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
        """The strongest passage, and any others that reach `least_log_e`."""

    def other_orders(self, needed_log_e: float) -> Sequence[OtherOrder]:
        """The orders of the text's pieces that might reach `needed_log_e`, their share paid."""

    def calibration(self) -> Callable[[], float]:
        """A function that gives the window's calibrated log p, and is small enough to keep."""


@dataclass(frozen=True)
class Kind:
    # Scores every window of every candidate, under each of some keys that have one shape.
    score: Callable[[Backend, Sequence[Any], Sequence[Candidate], Control], Iterator[WindowScore]]
    # The work on one token under a key of some shape, in cells: one state of a ring is one cell.
    cells_per_token: Callable[[Any], int]
    reordering_share: float = 0.0  # of a string's alpha, which the other orders have between them
