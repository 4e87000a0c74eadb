"""Leaving out the keys under which a text has no hope. That can only raise p.

A scorer's rough E serves twice. The *first look* drops a key under which a text gains next to
nothing, which spares most human text the test. The *screen* keeps only the best few of many keys.
"""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from wepa_kernels.layout import F32, I64
from wepa_vllm.automata.base import Automaton
from wepa_vllm.detection.common.control import Control
from wepa_vllm.detection.evidence.interface import Scorer
from wepa_vllm.detection.evidence.weights import Hypothesis
from wepa_vllm.detection.text.candidates import Candidate
from wepa_vllm.detection.text.traits import opens_line

LOOKS_FIRST_UP_TO = 1e-3  # alpha
# A first look underrates the few rare tokens by which a shorter text can match, and the many
# answers that a text of more lines can hold. A longer text would mostly pass.
_LOOKED_AT_TOKENS = range(16, 1025)
_LOOKED_AT_LINES = 20
# The rough E that a text of these lengths needs. With less, none that we tried had a p under 1e-4.
_HOPELESS_E = (20, 200), (1.4, 2.0)
_HOPELESS_POWER = 0.125  # of 1 / weight: a look sees little of the further evidence that it takes

FEWEST_KEPT = 32  # keys
_KEPT = 0.01
# The rough E replays no race, so it sees less of what a test with the model will find.
_FEWEST_KEPT_WITH_MODEL = 256
_KEPT_WITH_MODEL = 0.3
_ALWAYS_KEPT_E = 1e5  # as a document may have passages under many keys


def kept_of(keys: int, with_model: bool = False) -> int:
    """How many of so many keys the screen keeps."""
    if with_model:
        return min(keys, max(_FEWEST_KEPT_WITH_MODEL, int(keys * _KEPT_WITH_MODEL)))
    return min(keys, max(FEWEST_KEPT, int(keys * _KEPT)))


def best_keys(rough_es: F32, with_model: bool) -> I64:
    """The numbers of the keys that pass the screen, in order."""
    if len(rough_es) <= FEWEST_KEPT:
        return np.arange(len(rough_es))
    bar = np.sort(rough_es)[-kept_of(len(rough_es), with_model)]
    return np.flatnonzero(rough_es >= min(bar, _ALWAYS_KEPT_E))


def _least_rough_e(text: Candidate, alpha: float) -> float:
    """What a text needs at the first look, or 0 if it gets none."""
    length = len(text.tokens)
    if alpha > LOOKS_FIRST_UP_TO or text.view or length not in _LOOKED_AT_TOKENS:
        return 0
    if np.count_nonzero(opens_line(text.traits)) > _LOOKED_AT_LINES:
        return 0
    return float(np.interp(length, *_HOPELESS_E))


def _passes_first_look(hypothesis: Hypothesis, rough_e: float, least: float) -> bool:
    return rough_e >= least * math.exp(-_HOPELESS_POWER * hypothesis.log_weight)


def hopeful(
    hypotheses: Iterable[Hypothesis], scorer: Scorer[Automaton], alpha: float, control: Control
) -> Iterator[Hypothesis]:
    """Those of some hypotheses under a scorer's keys that are worth the test."""
    if not scorer.screens:
        yield from hypotheses
        return
    by_text: dict[Candidate, dict[str, Hypothesis]] = {}
    for each in hypotheses:
        by_text.setdefault(each.candidate, {})[each.key_id] = each
    least = {text: _least_rough_e(text, alpha) for text in by_text}
    texts = [text for text in by_text if least[text] or len(scorer.keys) > FEWEST_KEPT]
    for text, rough_es in zip(texts, scorer.rough_es(texts, control), strict=True):
        wanted = by_text.pop(text)
        pairs = next(iter(wanted.values())).pairs
        for number in best_keys(rough_es, bool(text.view)):
            found = wanted.get(scorer.keys[number].id)
            if found and _passes_first_look(found, rough_es[number], least[text]):
                yield wanted.pop(found.key_id)
        control.advance(len(text.tokens) * len(wanted) // pairs)
    for wanted in by_text.values():
        yield from wanted.values()


def for_pool(
    scorer: Scorer[Automaton], texts: Sequence[Candidate], control: Control
) -> Scorer[Automaton]:
    """A scorer for those of its keys under which the texts together pass the screen."""
    if not scorer.screens or len(scorer.keys) <= FEWEST_KEPT:
        return scorer
    (rough_es,) = scorer.rough_es(texts, control, pooled=True)
    best = best_keys(rough_es, with_model=any(text.view for text in texts))
    return scorer.only([scorer.keys[number] for number in best])
