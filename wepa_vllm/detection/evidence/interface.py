"""What a kind of key must offer, so that it can be scored without knowing the kind."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Protocol, Self, TypeAlias, TypeVar

from wepa_kernels.layout import F32, F64
from wepa_vllm.automata.base import Automaton
from wepa_vllm.detection.common.backend import Backend
from wepa_vllm.detection.common.control import Control
from wepa_vllm.detection.text.candidates import Candidate
from wepa_vllm.detection.text.tokenizer import TextTokenizer

Calibration: TypeAlias = Callable[[], float]  # gives a calibrated log p, and takes many passes
Product: TypeAlias = tuple[float, Calibration | None]  # a pool's log E; a large one is uncalibrated
SomeKey = TypeVar("SomeKey", bound=Automaton, covariant=True)

_FALSE_PASSAGES = 0.05


@dataclass(frozen=True)
class Passage:
    """Tokens of a candidate that carry the mark. `end` is exclusive."""

    begin: int
    end: int
    log_e: float  # its own evidence, less the cost of searching its window for it
    gains: F64 = field(compare=False)  # [end - begin] the nats that each token adds
    # [end - begin] how far the noise favoured each token, where that is known
    gumbel: F32 | None = field(default=None, compare=False)

    def moved(self, tokens: int) -> "Passage":
        return replace(self, begin=self.begin + tokens, end=self.end + tokens)

    def weighted(self, log_weight: float) -> "Passage":
        return replace(self, log_e=self.log_e + log_weight)


def least_among(count: int) -> float:
    """The log e that a passage needs to be shown as one of `count`.

    This is the e-value form of Benjamini and Hochberg's rule: the more passages a text has, the
    less each must prove, while the share of false ones stays low.
    """
    return -math.log(_FALSE_PASSAGES * count)


class OtherOrder(Protocol):
    """The pieces of a text in another order, which may be tested as a candidate of its own."""

    def candidate(self, tokenizer: TextTokenizer) -> Candidate: ...


@dataclass(frozen=True)
class RawScore(ABC):
    """One candidate under one key, before any weight. It may hold much noise, so do not keep it."""

    candidate: Candidate
    key_id: str
    log_e: float  # under an unrelated key, E has a mean of at most 1

    @abstractmethod
    def passages(self, least_log_e: float) -> list[Passage]:
        """The strongest passage, and at least all others that reach `least_log_e`."""

    def other_orders(self, needed_log_e: float) -> Sequence[OtherOrder]:
        """The orders of the text's pieces that might reach `needed_log_e`, their share paid."""
        return ()

    def calibration(self) -> Calibration | None:
        """The text's calibration, which is small enough to keep. A long text has none."""
        return None


@dataclass(frozen=True)
class SearchCost:
    """Roughly what a key's test makes of `expectation.entropy`. It affects no p-value."""

    nats: float  # that it spends on finding the mark's place, after calibration
    efficiency: float = 1.0  # the share of the tokens' evidence that it gets
    # The nats that each text of a pool pays anew, or None if texts do not add up
    nats_in_a_pool: float | None = None

    @property
    def adds_up(self) -> bool:
        return self.nats_in_a_pool is not None


class Scorer(ABC, Generic[SomeKey]):
    """Scores candidates under some keys that have one shape, and so can share their work."""

    work_per_token: int  # the time that a token takes under all the keys, in states of a ring
    search_cost: SearchCost
    screens = False

    def __init__(self, keys: Sequence[SomeKey], backend: Backend) -> None:
        self.keys = keys
        self.backend = backend

    def only(self, keys: Sequence[Any]) -> Self:
        """A scorer for some of the keys."""
        return self if len(keys) == len(self.keys) else type(self)(keys, self.backend)

    @abstractmethod
    def score(self, candidates: Sequence[Candidate], control: Control) -> Iterator[RawScore]:
        """A score for each candidate under each key, in any order."""

    def rough_es(self, texts: Sequence[Candidate], control: Control, pooled: bool = False) -> F32:
        """[texts, keys] an E that takes far less time than a score, if the scorer `screens`.

        If the texts are `pooled`, there is one row for them all.
        """
        raise NotImplementedError

    def pool(self, texts: Sequence[Candidate], control: Control) -> list[Product]:
        """Under each key, the product of the texts' evidence. See `SearchCost.adds_up`."""
        raise NotImplementedError
