"""The default test: from hypotheses to their scores."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from wepa_vllm.automata.base import Automaton
from wepa_vllm.detection.common.control import Control
from wepa_vllm.detection.evidence import importance, screening
from wepa_vllm.detection.evidence.interface import Calibration, OtherOrder, RawScore, Scorer
from wepa_vllm.detection.evidence.scores import Score
from wepa_vllm.detection.evidence.weights import Hypothesis, Pair
from wepa_vllm.detection.text.candidates import Candidate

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


def _raw_scores(
    hypotheses: Iterable[Hypothesis], scorer: Scorer[Automaton], control: Control
) -> Iterator[tuple[Hypothesis, RawScore]]:
    """Score some hypotheses under a scorer's keys. Texts that meet the same keys go together."""
    by_text = defaultdict[Candidate, dict[str, Hypothesis]](dict)
    for each in hypotheses:
        by_text[each.candidate][each.key_id] = each
    batches = defaultdict[tuple[frozenset[str], int], list[Candidate]](list)
    for text, by_key in by_text.items():
        batches[frozenset(by_key), next(iter(by_key.values())).pairs].append(text)
    for (wanted, pairs), texts in batches.items():
        its_scorer = scorer.only([key for key in scorer.keys if key.id in wanted])
        for raw in its_scorer.score(texts, control.reporting(len(wanted) / pairs)):
            yield by_text[raw.candidate][raw.key_id], raw


def _best_of_pair(pending: Sequence[Pending], alpha: float) -> Score:
    """Calibrate the spelling with the most evidence. Leaving out the others can only raise p."""
    best, calibration = max(pending, key=lambda each: each[0].log_e)
    log_weight = best.hypothesis.log_weight
    log_p = importance.where_it_matters(best.raw_log_e, log_weight, alpha, calibration)
    orders = [order for score, _ in pending for order in score.other_orders]
    return replace(best, raw_log_p=log_p, other_orders=orders)


def score(
    by_input: Sequence[Sequence[Hypothesis]],
    scorers: Sequence[Scorer[Automaton]],
    alpha: float,
    control: Control,
) -> list[list[Score]]:
    """For each input's hypotheses, the best score under each key and tokenizer that has hope.

    `alpha` only says which further work can matter, so a lower one may judge the scores.
    """
    pending = defaultdict[Candidate, list[Pending]](list)
    for scorer in scorers:
        own = {key.id for key in scorer.keys}
        wanted = (each for hypotheses in by_input for each in hypotheses if each.key_id in own)
        hopeful = screening.hopeful(wanted, scorer, alpha, control)
        for hypothesis, raw in _raw_scores(hopeful, scorer, control):
            pending[raw.candidate].append(_pending(raw, hypothesis, alpha))

    scores = []
    for hypotheses in by_input:
        control.checkpoint()
        by_pair = defaultdict[Pair, list[Pending]](list)
        for text in dict.fromkeys(each.candidate for each in hypotheses):
            for found in pending[text]:
                by_pair[found[0].hypothesis.pair].append(found)
        scores.append([_best_of_pair(each, alpha) for each in by_pair.values()])
    return scores
