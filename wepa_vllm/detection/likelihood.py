"""The default test: from scores to a p-value, a key and spans."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from wepa_vllm.automaton import Automaton
from wepa_vllm.detection import calibration, prior, scoring, spans
from wepa_vllm.detection.backend import Backend
from wepa_vllm.detection.candidates import Candidate, TokenizedInput
from wepa_vllm.detection.options import Options
from wepa_vllm.detection.result import Detection, Span

# Calibration costs about a hundred passes, so it is kept for where it can matter.
_CALIBRATED_TOKENS = 512
_CALIBRATED_EVIDENCE = math.log(6), math.log(1e6)


@dataclass
class _Trial:
    """What the windows of one candidate gave under one key."""

    candidate: Candidate
    automaton: Automaton
    log_share: float  # of alpha
    log_es: list[float] = field(default_factory=list)  # for each window
    stretches: list[spans.Stretch] = field(default_factory=list)

    @property
    def log_e(self) -> float:
        return scoring.mean_evidence(self.log_es)


def _log_p(backend: Backend, trial: _Trial, needed: float) -> float:
    tokens, (least, most) = trial.candidate.tokens, _CALIBRATED_EVIDENCE
    log_p = -trial.log_e
    if len(tokens) <= _CALIBRATED_TOKENS and least <= trial.log_share - log_p <= max(most, needed):
        expected = prior.expect(tokens, trial.candidate.view)
        log_p = calibration.calibrate(backend, trial.automaton, tokens, expected, trial.log_e)
    return min(0.0, log_p - trial.log_share)


def _spans(item: TokenizedInput, best: _Trial, needed: float) -> list[Span]:
    """The strongest stretch, and all others that stand on their own."""
    least = needed - best.log_share + math.log(len(best.log_es))
    least = min(least, max(stretch.log_e for stretch in best.stretches))
    kept = [stretch for stretch in best.stretches if stretch.log_e >= least]
    return [item.locate(best.candidate, begin, end) for begin, end in spans.merge(kept)]


def test(
    backend: Backend, automata: Sequence[Automaton], inputs: list[TokenizedInput], options: Options
) -> list[Detection]:
    needed = -math.log(options.alpha)
    candidates = [candidate for item in inputs for candidate in item.candidates]
    trials = {
        (candidate, each): _Trial(candidate, each, math.log(candidate.share / len(automata)))
        for candidate in candidates
        for each in automata
    }
    for scored in scoring.score(backend, automata, candidates, options.advance):
        trial = trials[scored.window.candidate, scored.automaton]
        trial.log_es.append(scored.log_e)
        least = needed - trial.log_share
        if scored.log_e + math.log(calibration.DRAWS + 1) >= least:  # it may turn out marked
            trial.stretches += spans.find(backend, scored, least)

    results = []
    for item in inputs:
        own = (trials[candidate, each] for candidate in item.candidates for each in automata)
        best = max(own, key=lambda trial: trial.log_e + trial.log_share)
        log_p = _log_p(backend, best, needed)
        result = Detection(False, math.exp(log_p), log_p / math.log(10), len(item.sent.tokens))
        if result.p_value <= options.alpha:
            found = _spans(item, best, needed)
            result = replace(result, watermarked=True, key_id=best.automaton.id, spans=found)
        results.append(result)
    return results
