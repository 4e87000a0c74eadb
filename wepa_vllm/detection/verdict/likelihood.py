"""The default test: sharing alpha among candidates and keys, and naming those that reach it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from wepa_vllm.automata.base import Automaton
from wepa_vllm.detection.common.backend import Backend
from wepa_vllm.detection.common.options import Options
from wepa_vllm.detection.common.result import Detection
from wepa_vllm.detection.evidence import kinds
from wepa_vllm.detection.evidence.interface import OtherOrder
from wepa_vllm.detection.text.candidates import Candidate, TokenizedInput
from wepa_vllm.detection.verdict.trial import Trial

# Makes candidates of other orders, with the model's view where the input has one.
Rebuild = Callable[[list[OtherOrder]], list[Candidate]]


@dataclass(frozen=True)
class _Judged:
    trial: Trial
    log_p: float

    @classmethod
    def best_of(cls, trials: Sequence[Trial]) -> "_Judged":
        """Judge the trial with the most evidence. Leaving out the others can only raise p."""
        best = max(trials, key=lambda trial: trial.log_e)
        return cls(best, best.log_p())


@dataclass(frozen=True)
class _Test:
    backend: Backend
    automata: Sequence[Automaton]
    options: Options
    rebuild: Rebuild

    def trials(self, item: TokenizedInput, automaton: Automaton) -> list[Trial]:
        """A trial for each of an input's candidates under one key."""
        for_other_orders = kinds.kind_of(automaton.shape).reordering_share
        share = 1 - for_other_orders if item.sent.spelling else 1
        return [
            Trial(
                candidate,
                automaton,
                math.log(candidate.share * share / len(self.automata)),
                self.options,
                seeks_other_orders=candidate is item.likeliest,
            )
            for candidate in item.candidates
        ]

    def run(self, trials: Sequence[Trial], options: Options) -> None:
        """Give the trials their scores. Each of their candidates must meet each of their keys."""
        by_pair = {(trial.candidate, trial.automaton): trial for trial in trials}
        candidates = list(dict.fromkeys(trial.candidate for trial in trials))
        automata = list(dict.fromkeys(trial.automaton for trial in trials))
        for scored in kinds.score(self.backend, automata, candidates, options):
            by_pair[scored.candidate, scored.automaton].add(scored, len(self.automata))

    def reordered(self, trials: Sequence[Trial]) -> list[Trial]:
        """Run trials of the other orders that one key's `trials` have found."""
        orders = [order for trial in trials for order in trial.other_orders]
        if not orders:
            return []
        candidates = self.rebuild(orders)
        keys = len(self.automata)
        again = [
            Trial(each, trials[0].automaton, math.log(each.share / keys), self.options)
            for each in candidates
        ]
        self.run(again, self.options.reporting(0))
        return again

    def verdict(self, item: TokenizedInput, trials_by_key: list[list[Trial]]) -> Detection:
        judged = list(map(_Judged.best_of, trials_by_key))
        if min(each.log_p for each in judged) > math.log(self.options.alpha):
            reordered = map(self.reordered, trials_by_key)
            judged += [_Judged.best_of(trials) for trials in reordered if trials]
        judged.sort(key=lambda each: each.log_p)

        matches: dict[str, Trial] = {}  # the best trial of each key that reached alpha
        for each in judged:
            if math.exp(each.log_p) <= self.options.alpha:
                matches.setdefault(each.trial.automaton.id, each.trial)
        spans = [
            replace(span, key_id=key_id)
            for key_id, trial in matches.items()
            for span in item.locate(trial.candidate, trial.marked_tokens())
        ]
        best = judged[0]
        return Detection(
            watermarked=bool(matches),
            p_value=math.exp(best.log_p),
            log10_p_value=best.log_p / math.log(10),
            num_tokens=len(item.sent.tokens),
            key_id=next(iter(matches), None),
            spans=sorted(spans, key=lambda span: span.token_start),
            key_ids=list(matches),
            undone=(best.trial.candidate if matches else item.likeliest).undone,
        )


def test(
    backend: Backend,
    automata: Sequence[Automaton],
    inputs: Sequence[TokenizedInput],
    options: Options,
    rebuild: Rebuild,
) -> list[Detection]:
    """Test each input under all the keys."""
    testing = _Test(backend, automata, options, rebuild)
    by_input = [[testing.trials(item, automaton) for automaton in automata] for item in inputs]
    testing.run([trial for by_key in by_input for trials in by_key for trial in trials], options)
    return list(map(testing.verdict, inputs, by_input))
