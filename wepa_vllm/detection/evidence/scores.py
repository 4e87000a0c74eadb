"""What scoring returns. It is plain data with no secret in it, and can be kept and combined."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from wepa_vllm.detection.common.options import Method
from wepa_vllm.detection.common.result import Note
from wepa_vllm.detection.evidence.interface import OtherOrder, Passage
from wepa_vllm.detection.evidence.weights import Hypothesis
from wepa_vllm.detection.text.candidates import TokenizedInput


@dataclass(frozen=True)
class Distance:
    """The statistics of the paper's test, before any weight."""

    p_value: float
    distance: float
    z_score: float
    p_value_bound: float


@dataclass(frozen=True)
class Score:
    """What was found for one hypothesis. What is not called raw has paid for its weight."""

    hypothesis: Hypothesis
    raw_log_e: float = -math.inf  # the paper's test has no e-value
    raw_log_p: float = 0.0
    passages: Sequence[Passage] = ()  # sought only where the score may matter
    other_orders: Sequence[OtherOrder] = ()  # that may be worth a score of their own
    distance: Distance | None = None

    @property
    def log_e(self) -> float:
        return self.raw_log_e + self.hypothesis.log_weight

    @property
    def log_p(self) -> float:
        """The log p over the weight. The least of an input's is valid."""
        return min(0.0, self.raw_log_p - self.hypothesis.log_weight)

    @property
    def p_value(self) -> float:
        if self.distance:
            return self.hypothesis.corrected(self.distance.p_value)
        return math.exp(self.log_p)


def matches(scores: Iterable[Score], alpha: float) -> list[Score]:
    """The best score of each key and tokenizer that reaches alpha, the best first."""
    by_pair: dict[object, Score] = {}
    reaching = (score for score in scores if score.p_value <= alpha)
    for score in sorted(reaching, key=lambda score: score.log_p):
        by_pair.setdefault(score.hypothesis.pair, score)
    return list(by_pair.values())


@dataclass(frozen=True)
class Evidence:
    """All that was found of one input."""

    item: TokenizedInput
    method: Method
    scores: tuple[Score, ...] = ()  # none if it was too short, or ruled out by a first look
    notes: tuple[Note, ...] = ()  # on what limited the test
