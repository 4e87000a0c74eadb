"""Scoring a long text in overlapping windows, so that its length does not bound the memory."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from wepa_kernels.layout import F64
from wepa_vllm.detection.evidence import weights
from wepa_vllm.detection.evidence.interface import Passage, RawScore
from wepa_vllm.detection.text.candidates import Candidate

# Any 1,024 tokens in a row lie whole in one window.
SIZE = 4096
STRIDE = 3072
_NEARLY = 5  # nats; passages that each fall this far short may still bear each other out

Rescore = Callable[[Sequence[slice]], Iterator[RawScore]]  # scores some windows once more


def parts(length: int) -> list[slice]:
    begins = range(0, max(1, length - SIZE + STRIDE), STRIDE)
    return [slice(begin, begin + SIZE) for begin in begins]


def is_long(candidate: Candidate) -> bool:
    return len(candidate.tokens) > SIZE


@dataclass(frozen=True)
class _LongScore(RawScore):
    log_es: F64  # [windows]
    log_product: float
    log_weight: float  # of one window
    rescore: Rescore

    def passages(self, least_log_e: float) -> list[Passage]:
        """Search the windows that nearly match by themselves, or all if they do so together."""
        bar = min(least_log_e - _NEARLY, self.log_es.max())
        if self.log_product >= least_log_e - _NEARLY:
            bar = -math.inf
        windows = parts(len(self.candidate.tokens))
        chosen = [windows[number] for number in np.flatnonzero(self.log_es >= bar)]
        return [
            passage.moved(window.start).weighted(self.log_weight)
            for window, score in zip(chosen, self.rescore(chosen), strict=True)
            for passage in score.passages(least_log_e)
        ]


def together(
    candidate: Candidate, key_id: str, log_es: F64, rescore: Rescore, log_product: float = -math.inf
) -> RawScore:
    """The weighted sum of the evidence of a text's windows, and of their product if it has one."""
    of_each, of_product = weights.of_windows(len(log_es), has_product=log_product > -math.inf)
    log_e = float(np.logaddexp.reduce(log_es)) + math.log(of_each)
    if of_product:
        log_e = float(np.logaddexp(log_e, log_product + math.log(of_product)))
    return _LongScore(candidate, key_id, log_e, log_es, log_product, math.log(of_each), rescore)
