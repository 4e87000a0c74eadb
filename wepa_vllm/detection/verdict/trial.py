"""A trial: one candidate under one key, with its share of alpha."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from wepa_vllm.automata.base import Automaton
from wepa_vllm.detection.common.options import Options
from wepa_vllm.detection.evidence.interface import OtherOrder, Passage, WindowScore
from wepa_vllm.detection.text.candidates import Candidate

# Calibration costs about ten passes, so it is kept for where it can matter: for short texts, and
# for E in this range, or up to 1/alpha times the margin if that is larger.
_LEAST_CALIBRATED_E = 6
_MOST_CALIBRATED_E = 1e6
_MARGIN = 32
_CALIBRATED_TOKENS = 512


@dataclass(frozen=True)
class _Calibration:
    """The calibration of one window, which has not been run yet."""

    log_e: float  # of the window, less its share
    log_share: float
    run: Callable[[], float]


@dataclass
class Trial:
    """Gathers the scores of a candidate's windows, and then judges them."""

    candidate: Candidate
    automaton: Automaton
    log_share: float  # of alpha
    options: Options
    seeks_other_orders: bool = False

    log_e: float = -math.inf  # of the windows so far, less the trial's share
    other_orders: list[OtherOrder] = field(default_factory=list)
    _passages: list[Passage] = field(default_factory=list)  # their log_e less all shares
    _calibration: _Calibration | None = None  # of the strongest window

    @property
    def _needed_log_e(self) -> float:
        return -math.log(self.options.alpha)

    def add(self, scored: WindowScore, keys: int) -> None:
        """Take in one window's score. `keys` is the number of keys that share alpha."""
        log_share = self.log_share + scored.log_share
        self.log_e = float(np.logaddexp(self.log_e, scored.log_e + log_share))

        # A candidate's E is a mean, so it cannot matter unless that of some window does.
        if_all_were_alike = scored.log_e + self.log_share
        if if_all_were_alike >= min(math.log(_LEAST_CALIBRATED_E), self._needed_log_e):
            for passage in scored.passages(self._needed_log_e - self.log_share):
                self._passages.append(
                    Passage(passage.begin, passage.end, passage.log_e + log_share)
                )
            log_e = scored.log_e + log_share
            if self._calibration is None or log_e > self._calibration.log_e:
                self._calibration = _Calibration(log_e, log_share, scored.calibration())
        if self.seeks_other_orders and if_all_were_alike < self._needed_log_e:
            self.other_orders += scored.other_orders(self._needed_log_e + math.log(keys))

    def log_p(self) -> float:
        """The log of the trial's p-value divided by its share, once all windows are in.

        Outside the calibrated range p is 1/E. Inside, it is bounded by the p at the range's lower
        end, and pays for the chance that E passes the upper end.
        """
        least = math.log(_LEAST_CALIBRATED_E)
        most = max(math.log(_MOST_CALIBRATED_E), self._needed_log_e + math.log(_MARGIN))
        is_short = len(self.candidate.tokens) <= _CALIBRATED_TOKENS
        if not (is_short and self._calibration and least <= self.log_e < most):
            return min(0.0, -self.log_e)
        self.options.checkpoint()
        calibrated = self._calibration.run() - self._calibration.log_share
        return min(-least, float(np.logaddexp(calibrated, -most)))

    def marked_tokens(self) -> list[tuple[int, int]]:
        """The strongest passage and all that reach alpha by themselves, in order.

        Those that overlapping windows both found are joined.
        """
        least = min(self._needed_log_e, max(passage.log_e for passage in self._passages))
        kept = [(each.begin, each.end) for each in self._passages if each.log_e >= least]
        joined: list[tuple[int, int]] = []
        for begin, end in sorted(kept):
            if joined and begin < joined[-1][1]:
                joined[-1] = joined[-1][0], max(joined[-1][1], end)
            else:
                joined.append((begin, end))
        return joined
