"""The default test: sum the likelihood ratio over all alignments, and call it E."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from wepa_kernels.layout import I64
from wepa_vllm.detection import calibration, prior, spans
from wepa_vllm.detection.backend import Backend
from wepa_vllm.detection.readings import Reading, locate
from wepa_vllm.detection.result import Detection, Span
from wepa_vllm.key import Key, by_shape

# A long text's E is the mean over its windows. Any 1,024 tokens lie whole in one of them.
_WINDOW, _STRIDE = 4096, 3072
_BATCH_TOKENS, _BATCH_CELLS = 2**14, 2**26  # these bound memory; a cell is a (token, state) pair
# Calibration costs about a hundred passes, so it is kept for where it can matter.
_CALIBRATED_TOKENS = 512
_CALIBRATED_EVIDENCE = math.log(6), math.log(1e6)


@dataclass
class _Trial:
    """One reading of one input under one key."""

    reading: Reading
    key: Key
    log_share: float  # of alpha
    log_es: list[float] = field(default_factory=list)  # for each window
    stretches: list[spans.Stretch] = field(default_factory=list)

    @property
    def log_e(self) -> float:
        return float(np.logaddexp.reduce(self.log_es)) - math.log(len(self.log_es))


@dataclass(frozen=True)
class _Window:
    trials: dict[Key, _Trial]
    begin: int
    tokens: I64
    expected: prior.Expectation


def _batches(trials: list[list[_Trial]], states: int) -> Iterator[list[_Window]]:
    """Windows in groups that share their tokens' noise. Each inner list is one reading's trials."""
    batch: list[_Window] = []
    room = limit = min(_BATCH_TOKENS, _BATCH_CELLS // states)
    for group in trials:
        reading = group[0].reading
        for begin in range(0, max(1, len(reading.tokens) - _WINDOW + _STRIDE), _STRIDE):
            part = slice(begin, begin + _WINDOW)
            tokens, view = reading.tokens[part], reading.view
            if batch and len(tokens) > room:
                yield batch
                batch, room = [], limit
            expected = prior.expect(tokens, view and replace(view, logprobs=view.logprobs[part]))
            batch.append(_Window({trial.key: trial for trial in group}, begin, tokens, expected))
            room -= len(tokens)
    if batch:
        yield batch


def _score(kernels: Backend, keys: Sequence[Key], batch: list[_Window], needed: float) -> None:
    """Add each window's evidence, and its stretches if it may turn out marked, to its trials."""
    distinct, rows = np.unique(np.concatenate([w.tokens for w in batch]), return_inverse=True)
    texts = prior.alignments(keys[0], [window.expected for window in batch], rows)
    at_once = max(1, _BATCH_CELLS // (len(distinct) * keys[0].states))
    for first in range(0, len(keys), at_once):
        some = keys[first : first + at_once]
        subkeys = np.stack([key._subkeys for key in some])
        levels = kernels.levels(subkeys, distinct, keys[0]._kernel_bits)
        for key, noise, masses in zip(some, levels, kernels.forward(levels, texts), strict=True):
            for window, low, high in zip(batch, texts.offsets, texts.offsets[1:], strict=False):
                trial, own = window.trials[key], masses[:, low:high]
                trial.log_es.append(float(prior.log_evidence(own)))
                least = needed - trial.log_share
                if trial.log_es[-1] + math.log(calibration.DRAWS + 1) >= least:
                    at = noise, rows[low:high]
                    trial.stretches += [
                        replace(
                            found, begin=window.begin + found.begin, end=window.begin + found.end
                        )
                        for found in spans.find(kernels, key, at, window.expected, own, least)
                    ]


def _log_p(kernels: Backend, trial: _Trial, needed: float) -> float:
    tokens, (least, most) = trial.reading.tokens, _CALIBRATED_EVIDENCE
    log_p = -trial.log_e
    if len(tokens) <= _CALIBRATED_TOKENS and least <= trial.log_share - log_p <= max(most, needed):
        expected = prior.expect(tokens, trial.reading.view)
        log_p = calibration.calibrate(kernels, trial.key, tokens, expected, trial.log_e)
    return min(0.0, log_p - trial.log_share)


def _spans(sent: Reading, best: _Trial, needed: float) -> list[Span]:
    """The strongest stretch, and all others that stand on their own."""
    least = needed - best.log_share + math.log(len(best.log_es))
    least = min(least, max(stretch.log_e for stretch in best.stretches))
    kept = [stretch for stretch in best.stretches if stretch.log_e >= least]
    return [locate(sent, best.reading, begin, end) for begin, end in spans.merge(kept)]


def test(
    kernels: Backend,
    keys: Sequence[Key],
    inputs: list[list[Reading]],
    alpha: float,
    advance: Callable[[int], object],
) -> list[Detection]:
    needed = -math.log(alpha)
    trials = [  # [input][reading][key]
        [
            [_Trial(reading, key, math.log(reading.weight / len(keys))) for key in keys]
            for reading in readings
        ]
        for readings in inputs
    ]
    for batch in _batches([t for each in trials for t in each], max(key.states for key in keys)):
        for alike in by_shape(keys):
            _score(kernels, alike, batch, needed)
        advance(sum(min(len(window.tokens), _STRIDE) for window in batch))

    results = []
    for (sent, *_), each in zip(inputs, trials, strict=True):
        best = max((t for group in each for t in group), key=lambda t: t.log_e + t.log_share)
        log_p = _log_p(kernels, best, needed)
        result = Detection(False, math.exp(log_p), log_p / math.log(10), len(sent.tokens))
        if result.p_value <= alpha:
            found = _spans(sent, best, needed)
            result = replace(result, watermarked=True, key_id=best.key.id, spans=found)
        results.append(result)
    return results
