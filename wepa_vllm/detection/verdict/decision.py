"""Deciding on one input: the keys that matched, their spans, and what a miss is worth."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace
from typing import Any

from wepa_vllm.detection.common.result import Detection, Outcome, Span, joined
from wepa_vllm.detection.evidence.interface import Passage, least_among
from wepa_vllm.detection.evidence.scores import Evidence, Score
from wepa_vllm.detection.text.candidates import TokenizedInput
from wepa_vllm.detection.verdict import doubts, misses, notes
from wepa_vllm.detection.verdict.notes import Tested


def _shown(passages: Sequence[Passage], alpha: float) -> list[Passage]:
    """The strongest passage, all that reach alpha, and as many more as bear each other out."""
    log_es = sorted({passage.log_e for passage in passages}, reverse=True)
    borne_out = (each for count, each in enumerate(log_es, 1) if each >= least_among(count))
    least = min([-math.log(alpha), *log_es[:1], *borne_out])
    return [each for each in passages if each.log_e >= least]


def _joined(passages: Sequence[Passage]) -> list[tuple[int, int]]:
    """The passages' tokens in order. Those that overlapping windows both found become one."""
    joined: list[tuple[int, int]] = []
    for begin, end in sorted((each.begin, each.end) for each in passages):
        if joined and begin < joined[-1][1]:
            joined[-1] = joined[-1][0], max(joined[-1][1], end)
        else:
            joined.append((begin, end))
    return joined


def _spans(
    item: TokenizedInput, runs: Iterable[tuple[Score, list[tuple[int, int]]]], tested: Tested
) -> list[Span]:
    """Turn runs of the tokens of some scores' candidates into spans of the input, in order."""
    spans = [
        replace(span, key_id=score.key_id, key_name=tested.names[score.key_id])
        for score, tokens in runs
        for span in item.locate(score.candidate, tokens)
    ]
    return sorted(spans, key=lambda span: span.token_start)


def _without_space(span: Span, item: TokenizedInput) -> Span:
    """A word's span, less the space that its first token begins with."""
    if item.sent.spelling is None or span.start is None:
        return span
    text = item.sent.spelling.text[span.start : span.end]
    return replace(span, start=span.start + len(text) - len(text.lstrip()))


def _doubted(
    item: TokenizedInput, shown: list[tuple[Score, list[Passage]]], tested: Tested
) -> list[Span] | None:
    runs = [(s, doubts.doubted(s.candidate, passages)) for s, passages in shown if s.candidate.view]
    return [_without_space(span, item) for span in _spans(item, runs, tested)] if runs else None


def _match(
    evidence: Evidence, matches: list[Score], tested: Tested, alpha: float
) -> dict[str, Any]:
    """The fields of a result that only a match has."""
    item = evidence.item
    shown = [(score, _shown(score.passages, alpha)) for score in matches]
    key_ids = [score.key_id for score in matches]
    return {
        "key_id": key_ids[0],
        "key_name": tested.names[key_ids[0]],
        "key_ids": key_ids,
        "spans": _spans(item, ((score, _joined(some)) for score, some in shown), tested),
        "doubted": _doubted(item, shown, tested),
    }


def decide(evidence: Evidence, tested: Tested, alpha: float) -> Detection:
    """The result for an input. Its p is the least of its scores', by Bonferroni's bound."""
    item = evidence.item
    likeliest = item.likeliest
    num_tokens = len(item.sent.tokens)
    best = min(evidence.scores, key=lambda score: score.log_p, default=None)
    fields = asdict(best.distance) if best and best.distance else {}
    fields.setdefault("p_value", best.p_value if best else 1.0)
    outcome: Outcome = "watermarked"
    if matches := evidence.matches(alpha):
        fields |= _match(evidence, matches, tested, alpha)
        its_notes = [*notes.on_match(fields["key_ids"], tested), *evidence.notes]
    else:
        its_notes = [*notes.on_miss(bool(item.sent.spelling), tested), *evidence.notes]
        outcome, its_notes = misses.judge([likeliest], num_tokens, its_notes, tested, alpha)
    return Detection(
        watermarked=bool(matches),
        log10_p_value=best.log_p / math.log(10) if best else 0.0,
        num_tokens=num_tokens,
        method=evidence.method,
        used_model=likeliest.view is not None,
        undone=(matches[0].candidate if matches else likeliest).undone if best else [],
        outcome=outcome,
        notes=its_notes,
        note=joined(its_notes),
        **fields,
    )
