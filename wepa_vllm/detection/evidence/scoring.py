"""The default test: from hypotheses to their scores."""

import math
from collections import ChainMap, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from wepa_vllm.automata.base import Automaton
from wepa_vllm.automata.shapes import Shape
from wepa_vllm.detection.common.backend import Backend
from wepa_vllm.detection.common.control import Control
from wepa_vllm.detection.evidence import importance, kinds
from wepa_vllm.detection.evidence.interface import Calibration, OtherOrder, RawScore, Scorer
from wepa_vllm.detection.evidence.scores import Score
from wepa_vllm.detection.evidence.weights import Hypothesis
from wepa_vllm.detection.text.candidates import Candidate

LOOKS_FIRST_UP_TO = 1e-3  # alpha
# The rough E that a text of these lengths needs. With less, none that we tried had a p under 1e-4.
_HOPELESS_E = (20, 200), (1.4, 2.0)
_HOPELESS_POWER = 0.125  # of 1 / weight: a look sees little of the further evidence that it takes


# A score before its calibration, which only the best of a pair will get
Pending = tuple[Score, Calibration | None]


def _pending(raw: RawScore, hypothesis: Hypothesis, alpha: float) -> Pending:
    """Do the further work on a raw score that can matter at this alpha."""
    needed = -math.log(alpha)
    weighted = raw.log_e + hypothesis.log_weight
    orders: Sequence[OtherOrder] = ()
    if hypothesis.seeks_other_orders and weighted < needed:
        orders = raw.other_orders(needed - hypothesis.log_weight_of_other_orders)
    if weighted < min(importance.LEAST_LOG_E, needed):
        return Score(hypothesis, raw.log_e, other_orders=orders), None
    passages = raw.passages(needed - hypothesis.log_weight)
    return Score(hypothesis, raw.log_e, passages=passages, other_orders=orders), raw.calibration()


def _hopeful(
    hypotheses: Iterable[Hypothesis], scorers: Sequence[Scorer[Automaton]], control: Control
) -> Iterator[Hypothesis]:
    """The hypotheses that a first look does not rule out. Leaving one out can only raise p."""
    for candidate, alike in groupby(hypotheses, lambda each: each.candidate):
        control.checkpoint()
        rough_es = ChainMap(*(scorer.first_look(candidate) for scorer in scorers))
        least = float(np.interp(len(candidate.tokens), *_HOPELESS_E))
        for each in alike:
            needed = least * math.exp(-_HOPELESS_POWER * each.log_weight)
            if rough_es.get(each.key_id, math.inf) >= needed:
                yield each
            else:
                control.advance(len(candidate.tokens) // each.pairs)


def _raw_scores(
    hypotheses: Iterable[Hypothesis], keys: Sequence[Automaton], backend: Backend, control: Control
) -> Iterator[RawScore]:
    """Score the hypotheses. Candidates that meet the same keys of a shape are scored together."""
    by_id = {key.id: key for key in keys}
    key_ids = defaultdict[tuple[Candidate, Shape, int], list[str]](list)
    for each in hypotheses:
        key_ids[each.candidate, by_id[each.key_id].shape, each.pairs].append(each.key_id)
    batches = defaultdict[tuple[tuple[str, ...], int], list[Candidate]](list)
    for (candidate, _, pairs), some in key_ids.items():
        batches[tuple(some), pairs].append(candidate)
    for (wanted, pairs), candidates in batches.items():
        (scorer,) = kinds.scorers(map(by_id.__getitem__, wanted), backend)
        yield from scorer.score(candidates, control.reporting(len(wanted) / pairs))


def _best_of_pair(pending: Sequence[Pending], alpha: float) -> Score:
    """Calibrate the spelling with the most evidence. Leaving out the others can only raise p."""
    best, calibration = max(pending, key=lambda each: each[0].log_e)
    log_weight = best.hypothesis.log_weight
    log_p = importance.where_it_matters(best.raw_log_e, log_weight, alpha, calibration)
    orders = [order for score, _ in pending for order in score.other_orders]
    return replace(best, raw_log_p=log_p, other_orders=orders)


def score(
    by_input: Sequence[Sequence[Hypothesis]],
    keys: Sequence[Automaton],
    backend: Backend,
    alpha: float,
    control: Control,
) -> list[list[Score]]:
    """For each input's hypotheses, the best score under each key and tokenizer that has hope.

    `alpha` only says which further work can matter, so a lower one may judge the scores.
    """
    named = {(each.candidate, each.key_id): each for some in by_input for each in some}
    wanted: Iterable[Hypothesis] = named.values()
    if alpha <= LOOKS_FIRST_UP_TO:
        wanted = _hopeful(wanted, kinds.scorers(keys, backend), control)
    pending: dict[tuple[Candidate, str], Pending] = {}
    for raw in _raw_scores(wanted, keys, backend, control):
        name = raw.candidate, raw.key_id
        pending[name] = _pending(raw, named[name], alpha)

    scores = []
    for hypotheses in by_input:
        control.checkpoint()
        by_pair = defaultdict[object, list[Pending]](list)
        for each in hypotheses:
            if found := pending.get((each.candidate, each.key_id)):
                by_pair[each.pair].append(found)
        scores.append([_best_of_pair(each, alpha) for each in by_pair.values()])
    return scores
