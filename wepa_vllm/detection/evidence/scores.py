"""What scoring returns. It is plain data with no secret in it, and can be kept and combined."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

from wepa_vllm.detection.common.options import Method
from wepa_vllm.detection.common.result import Note
from wepa_vllm.detection.evidence.interface import OtherOrder, Passage
from wepa_vllm.detection.text.candidates import Candidate, TokenizedInput


@dataclass(frozen=True)
class Distance:
    """The statistics of the paper's test."""

    p_value: float  # an exact fraction, which a logarithm would round
    distance: float
    z_score: float
    p_value_bound: float


@dataclass(frozen=True)
class Score:
    """One candidate under one key. Its figures have paid for its share of alpha."""

    key_id: str
    candidate: Candidate
    log_e: float  # the e-value, times the share
    log_p: float  # the p-value, over the share: the least among an input's scores is valid
    passages: tuple[Passage, ...] = ()  # sought only where the score may matter
    other_orders: tuple[OtherOrder, ...] = ()  # that may be worth a score of their own
    distance: Distance | None = None

    @property
    def p_value(self) -> float:
        return self.distance.p_value if self.distance else math.exp(self.log_p)


@dataclass(frozen=True)
class Evidence:
    """All that was found of one input."""

    item: TokenizedInput
    method: Method
    scores: tuple[Score, ...] = ()  # none if the input was too short to test
    notes: tuple[Note, ...] = ()  # on what limited the test
    log_share: float = 0.0  # of alpha, that this tokenizer had; the scores have paid it
    others: tuple["Evidence", ...] = ()  # under each further tokenizer

    @property
    def versions(self) -> tuple["Evidence", ...]:
        return self, *self.others

    def matches(self, alpha: float) -> list[Score]:
        """The best score of each key that reaches alpha, the best first."""
        by_key: dict[str, Score] = {}
        for score in sorted(self.scores, key=lambda score: score.log_p):
            if score.p_value <= alpha:
                by_key.setdefault(score.key_id, score)
        return list(by_key.values())

    def plus(self, scores: Iterable[Score]) -> "Evidence":
        return replace(self, scores=(*self.scores, *scores))
