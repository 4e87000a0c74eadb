"""The default test's scoring. A trial is one candidate under one key, with its share of alpha."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from wepa_vllm.automata.base import Automaton
from wepa_vllm.detection.common.backend import Backend
from wepa_vllm.detection.common.control import Control
from wepa_vllm.detection.evidence import importance, kinds
from wepa_vllm.detection.evidence.interface import OtherOrder, Passage, WindowScore
from wepa_vllm.detection.evidence.scores import Score
from wepa_vllm.detection.text.candidates import Candidate, TokenizedInput


@dataclass(frozen=True)
class _Calibration:
    """The calibration of one window, which has not been run yet."""

    log_e: float  # of the window, less its share
    log_share: float
    run: Callable[[], float]

    def log_p(self) -> float:
        return self.run() - self.log_share


@dataclass
class _Trial:
    """Gathers the scores of a candidate's windows."""

    candidate: Candidate
    automaton: Automaton
    log_share: float  # of alpha
    seeks_other_orders: bool = False

    log_e: float = -math.inf  # of the windows so far, less the trial's share
    other_orders: list[OtherOrder] = field(default_factory=list)
    passages: list[Passage] = field(default_factory=list)  # their log_e less all shares
    calibration: _Calibration | None = None  # of the strongest window

    def add(self, scored: WindowScore, alpha: float, tests: float) -> None:
        """Take in one window's score. `tests` is as in `Scorer`."""
        needed_log_e = -math.log(alpha)
        log_share = self.log_share + scored.log_share
        log_e = scored.log_e + log_share
        self.log_e = float(np.logaddexp(self.log_e, log_e))

        # A candidate's E is a mean, so it cannot matter unless that of some window does.
        if_all_were_alike = scored.log_e + self.log_share
        if if_all_were_alike >= min(importance.LEAST_LOG_E, needed_log_e):
            for passage in scored.passages(needed_log_e - self.log_share):
                self.passages.append(passage.weighted(log_share))
            if self.calibration is None or log_e > self.calibration.log_e:
                self.calibration = _Calibration(log_e, log_share, scored.calibration())
        if self.seeks_other_orders and if_all_were_alike < needed_log_e:
            self.other_orders += scored.other_orders(needed_log_e + math.log(tests))


@dataclass(frozen=True)
class Scorer:
    backend: Backend
    automata: Sequence[Automaton]  # all that share alpha
    alpha: float  # only says which further work can matter; a lower one may judge the scores
    control: Control
    share: float = 1.0  # of alpha, for all the keys together

    @property
    def tests(self) -> float:
        """Into how many equal parts alpha is cut."""
        return len(self.automata) / self.share

    def _log_share(self, candidate: Candidate, of_input: float = 1) -> float:
        return math.log(candidate.share * of_input / self.tests)

    def _trials(self, item: TokenizedInput, automaton: Automaton) -> list[_Trial]:
        for_other_orders = kinds.kind_of(automaton.shape).reordering_share
        share = 1 - for_other_orders if item.sent.spelling else 1
        likeliest = item.likeliest
        return [
            _Trial(each, automaton, self._log_share(each, share), each is likeliest)
            for each in item.candidates
        ]

    def _run(self, trials: Sequence[_Trial], control: Control) -> None:
        """Give the trials their windows. Each of their candidates must meet each of their keys."""
        by_pair = {(trial.candidate, trial.automaton): trial for trial in trials}
        candidates = list(dict.fromkeys(trial.candidate for trial in trials))
        automata = list(dict.fromkeys(trial.automaton for trial in trials))
        looks_first = self.alpha <= kinds.LOOKS_FIRST_UP_TO
        for scored in kinds.score(self.backend, automata, candidates, control, looks_first):
            by_pair[scored.candidate, scored.automaton].add(scored, self.alpha, self.tests)

    def _best(self, trials: Sequence[_Trial]) -> Score:
        """Score one key's trial with the most evidence. Leaving out the others can only raise p."""
        best = max(trials, key=lambda trial: trial.log_e)
        log_p = min(0.0, -best.log_e)
        is_short = (
            len(best.candidate.tokens) <= kinds.kind_of(best.automaton.shape).calibrated_tokens
        )
        if best.calibration and is_short:
            self.control.checkpoint()
            log_p = importance.where_it_matters(best.log_e, self.alpha, best.calibration.log_p)
        orders = tuple(order for trial in trials for order in trial.other_orders)
        key_id = best.automaton.id
        return Score(key_id, best.candidate, best.log_e, log_p, tuple(best.passages), orders)

    def of_inputs(self, inputs: Sequence[TokenizedInput]) -> list[list[Score]]:
        """For each input, a score under each key."""
        by_input = [[self._trials(item, each) for each in self.automata] for item in inputs]
        self._run([each for by_key in by_input for some in by_key for each in some], self.control)
        return [list(map(self._best, by_key)) for by_key in by_input]

    def of_other_orders(self, key_id: str, candidates: Sequence[Candidate]) -> Score:
        """The best of the candidates that were made of a score's `other_orders`."""
        (automaton,) = (each for each in self.automata if each.id == key_id)
        trials = [_Trial(each, automaton, self._log_share(each)) for each in candidates]
        self._run(trials, self.control.reporting(0))
        return self._best(trials)
