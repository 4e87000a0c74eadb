"""Deciding on one input: the keys that matched, their spans, and what a miss is worth."""

import math
from collections.abc import Sequence
from dataclasses import asdict, replace

from wepa_vllm.detection.common.result import Detection, Outcome, Span, with_notes
from wepa_vllm.detection.evidence.interface import Passage
from wepa_vllm.detection.evidence.scores import Evidence, Score
from wepa_vllm.detection.expectation import entropy
from wepa_vllm.detection.text.candidates import TokenizedInput
from wepa_vllm.detection.verdict import notes
from wepa_vllm.detection.verdict.notes import Tested


def _marked_tokens(passages: Sequence[Passage], alpha: float) -> list[tuple[int, int]]:
    """The strongest passage and all that reach alpha by themselves, in order.

    Those that overlapping windows both found are joined.
    """
    strongest = max((passage.log_e for passage in passages), default=0)
    least = min(-math.log(alpha), strongest)
    joined: list[tuple[int, int]] = []
    for begin, end in sorted((each.begin, each.end) for each in passages if each.log_e >= least):
        if joined and begin < joined[-1][1]:
            joined[-1] = joined[-1][0], max(joined[-1][1], end)
        else:
            joined.append((begin, end))
    return joined


def _spans(item: TokenizedInput, matches: list[Score], tested: Tested, alpha: float) -> list[Span]:
    spans = [
        replace(span, key_id=score.key_id, key_name=tested.names[score.key_id])
        for score in matches
        for span in item.locate(score.candidate, _marked_tokens(score.passages, alpha))
    ]
    return sorted(spans, key=lambda span: span.token_start)


def _outcome_of_miss(item: TokenizedInput, alpha: float) -> Outcome:
    is_long_enough = len(item.sent.tokens) >= notes.TELLING_TOKENS
    can_tell = is_long_enough and entropy.is_enough(item.likeliest, alpha)
    return "not_found" if can_tell else "too_little_text"


def decide(evidence: Evidence, tested: Tested, alpha: float) -> Detection:
    """The result for an input. Its p is the least of its scores', by Bonferroni's bound."""
    item = evidence.item
    matches = evidence.matches(alpha)
    key_ids = [score.key_id for score in matches]
    best = min(evidence.scores, key=lambda score: score.log_p, default=None)
    result = Detection(
        watermarked=bool(matches),
        p_value=best.p_value if best else 1.0,
        log10_p_value=best.log_p / math.log(10) if best else 0.0,
        num_tokens=len(item.sent.tokens),
        key_id=key_ids[0] if matches else None,
        key_name=tested.names[key_ids[0]] if matches else None,
        key_ids=key_ids,
        spans=_spans(item, matches, tested, alpha),
        method=evidence.method,
        used_model=item.likeliest.view is not None,
        undone=(matches[0].candidate if matches else item.likeliest).undone if best else [],
        outcome="watermarked" if matches else _outcome_of_miss(item, alpha),
    )
    if best and best.distance:
        result = replace(result, **asdict(best.distance))
    on_keys = notes.on_match(key_ids, tested) if matches else notes.on_miss(item, tested)
    return with_notes(result, [*on_keys, *evidence.notes])
