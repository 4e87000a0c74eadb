"""The default test: from scores to a p-value, keys and spans."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from wepa_vllm.automaton import Automaton
from wepa_vllm.detection import calibration, prior, reordering, scoring, spans
from wepa_vllm.detection.backend import Backend
from wepa_vllm.detection.candidates import Candidate, TokenizedInput
from wepa_vllm.detection.options import Options
from wepa_vllm.detection.result import Detection, Span

# Calibration costs about ten passes, so it is kept for where it can matter: for E in this range,
# or up to 1/alpha times the margin, if that is larger.
_CALIBRATED_EVIDENCE, _MARGIN = (6, 1e6), 32
_CALIBRATED_TOKENS = 512
# How far short of alpha the search may leave an arrangement that is then tested. Calibration makes
# up a little, and a model that reads the pieces in their true order much more.
_SHORTFALL, _SHORTFALL_WITH_MODEL = 4.0, 11.5

# Makes candidates of arrangements, with the model's view where the input has one.
Rebuild = Callable[[list[reordering.Arrangement]], list[Candidate]]


@dataclass
class _Trial:
    """What the windows of one candidate gave under one key."""

    candidate: Candidate
    automaton: Automaton
    log_share: float  # of alpha
    log_es: list[float] = field(default_factory=list)  # for each window
    expected: prior.Expectation | None = None  # kept where calibration may want it
    stretches: list[spans.Stretch] = field(default_factory=list)
    arrangements: list[reordering.Arrangement] = field(default_factory=list)
    log_p: float = 0.0  # with the share paid for

    @property
    def log_e(self) -> float:
        """With the share paid for."""
        return scoring.mean_evidence(self.log_es) + self.log_share


@dataclass(frozen=True)
class _Test:
    backend: Backend
    options: Options

    @property
    def needed(self) -> float:
        return -math.log(self.options.alpha)

    @property
    def calibrated(self) -> tuple[float, float]:
        """The range of log E."""
        least, most = _CALIBRATED_EVIDENCE
        return math.log(least), max(math.log(most), self.needed + math.log(_MARGIN))

    def run(self, trials: Sequence[_Trial], searched: set[Candidate]) -> None:
        """Every candidate must have a trial under every key."""
        by_pair = {(trial.candidate, trial.automaton): trial for trial in trials}
        candidates, automata = (list(dict.fromkeys(each)) for each in zip(*by_pair, strict=True))
        for scored in scoring.score(self.backend, automata, candidates, self.options):
            trial = by_pair[scored.window.candidate, scored.automaton]
            trial.log_es.append(scored.log_e)
            log_e = scored.log_e + trial.log_share
            if log_e >= min(self.calibrated[0], self.needed):  # it may turn out marked
                trial.expected = scored.window.expected
                trial.stretches += spans.find(self.backend, scored, self.needed - trial.log_share)
            if trial.candidate in searched and log_e < self.needed:
                with self.backend.out_of_turn():
                    trial.arrangements = reordering.search(scored)

    def judge(self, trial: _Trial) -> _Trial:
        """Outside the range p is 1/E. Inside, it is bounded by the p at the range's lower end, and
        pays for the texts beyond the upper end."""
        (least, most), tokens = self.calibrated, trial.candidate.tokens
        log_p = -trial.log_e
        if len(tokens) <= _CALIBRATED_TOKENS and trial.expected and least <= -log_p < most:
            self.options.checkpoint()
            own = calibration.calibrate(self.backend, trial.automaton, tokens, trial.expected)
            log_p = min(-least, float(np.logaddexp(own - trial.log_share, -most)))
        trial.log_p = min(0.0, log_p)
        return trial

    def promising(self, trial: _Trial, keys: int) -> list[reordering.Arrangement]:
        shortfall = _SHORTFALL_WITH_MODEL if trial.candidate.view else _SHORTFALL
        least = self.needed - math.log(reordering.SHARE / keys) - shortfall
        return [each for each in trial.arrangements if each.promise >= least]

    def spans(self, item: TokenizedInput, trial: _Trial) -> list[Span]:
        """The strongest stretch, and all others that stand on their own."""
        least = self.needed - trial.log_share + math.log(len(trial.log_es))
        least = min(least, max(stretch.log_e for stretch in trial.stretches))
        kept = [stretch for stretch in trial.stretches if stretch.log_e >= least]
        found = item.locate(trial.candidate, spans.merge(kept))
        return [replace(span, key_id=trial.automaton.id) for span in found]

    def result(self, item: TokenizedInput, judged: list[_Trial]) -> Detection:
        judged = sorted(judged, key=lambda trial: trial.log_p)
        best, matches = judged[0], dict[str, _Trial]()
        for trial in judged:
            if math.exp(trial.log_p) <= self.options.alpha:
                matches.setdefault(trial.automaton.id, trial)
        found = [span for trial in matches.values() for span in self.spans(item, trial)]
        return Detection(
            watermarked=bool(matches),
            p_value=math.exp(best.log_p),
            log10_p_value=best.log_p / math.log(10),
            num_tokens=len(item.sent.tokens),
            key_id=next(iter(matches), None),
            spans=sorted(found, key=lambda span: span.token_start),
            key_ids=list(matches),
            undone=(best.candidate if matches else item.likeliest).undone,
        )


def test(
    backend: Backend,
    automata: Sequence[Automaton],
    inputs: Sequence[TokenizedInput],
    options: Options,
    rebuild: Rebuild,
) -> list[Detection]:
    if not inputs:
        return []
    testing, keys = _Test(backend, options), len(automata)
    trials: list[dict[Automaton, list[_Trial]]] = [defaultdict(list) for _ in inputs]
    for item, by_key in zip(inputs, trials, strict=True):
        in_order = 1 - reordering.SHARE if item.sent.spelling else 1
        for candidate in item.candidates:
            for automaton in automata:
                log_share = math.log(candidate.share * in_order / keys)
                by_key[automaton].append(_Trial(candidate, automaton, log_share))
    everything = [trial for by_key in trials for own in by_key.values() for trial in own]
    testing.run(everything, searched={item.likeliest for item in inputs})

    results = []
    for item, by_key in zip(inputs, trials, strict=True):
        judged = [testing.judge(max(own, key=lambda trial: trial.log_e)) for own in by_key.values()]
        if min(trial.log_p for trial in judged) > -testing.needed:
            for automaton, own in by_key.items():
                found = [each for trial in own for each in testing.promising(trial, keys)]
                again = [
                    _Trial(each, automaton, math.log(each.share / keys)) for each in rebuild(found)
                ]
                if again:
                    replace(testing, options=options.unreported()).run(again, searched=set())
                    judged.append(testing.judge(max(again, key=lambda trial: trial.log_e)))
        results.append(testing.result(item, judged))
    return results
