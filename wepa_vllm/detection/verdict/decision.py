"""Deciding on one input: the keys that matched, their spans, and what a miss is worth."""

import math
from dataclasses import replace

from wepa_vllm.detection.common.result import Detection, Span, with_notes
from wepa_vllm.detection.evidence.interface import Passage
from wepa_vllm.detection.evidence.scores import Evidence, Score, matches
from wepa_vllm.detection.text.candidates import TokenizedInput
from wepa_vllm.detection.verdict import doubts, misses, notes, spans, traces
from wepa_vllm.detection.verdict.scope import Scope


def _without_space(span: Span, item: TokenizedInput) -> Span:
    """A word's span, less the space that its first token begins with."""
    if item.sent.spelling is None or span.start is None:
        return span
    text = item.sent.spelling.text[span.start : span.end]
    return replace(span, start=span.start + len(text) - len(text.lstrip()))


def _doubted(
    item: TokenizedInput, shown: list[tuple[Score, list[Passage]]], scope: Scope
) -> list[Span] | None:
    found = []
    for score, passages in shown:
        text = score.hypothesis.candidate
        if text.view:
            found.append((score, doubts.doubted(text, passages, spans.runs(text, passages))))
    located = spans.located(item, found, scope)
    return [_without_space(span, item) for span in located] if found else None


def _figures(evidence: Evidence) -> Detection:
    """A miss with the input's p, which is the least of its scores' by Bonferroni's bound."""
    likeliest = evidence.item.likeliest
    best = min(evidence.scores, key=lambda score: score.log_p, default=None)
    result = Detection(
        watermarked=False,
        p_value=best.p_value if best else 1.0,
        log10_p_value=best.log_p / math.log(10) if best else 0.0,
        num_tokens=len(evidence.item.sent.tokens),
        method=evidence.method,
        used_model=likeliest.view is not None,
        undone=likeliest.undone if evidence.item.testable else [],
    )
    if best is None or best.distance is None:
        return result
    bound = best.hypothesis.corrected(best.distance.p_value_bound)
    result = replace(result, distance=best.distance.distance, z_score=best.distance.z_score)
    return replace(result, p_value_bound=bound)


def _match(evidence: Evidence, matched: list[Score], scope: Scope) -> Detection:
    item = evidence.item
    best = matched[0].hypothesis
    reading = item.under(best.candidate.tokenizer)
    shown = [(score, spans.shown(score, scope.options.alpha)) for score in matched]
    marked = [(score, spans.runs(score.hypothesis.candidate, some)) for score, some in shown]
    result = replace(
        _figures(evidence),
        num_tokens=len(reading.sent.tokens),
        used_model=reading.likeliest.view is not None,
        undone=best.candidate.undone,
        spans=spans.located(item, marked, scope),
        doubted=_doubted(item, shown, scope),
    )
    pairs = [score.hypothesis.pair for score in matched]
    only_traces = traces.are_all([(score.hypothesis.candidate, some) for score, some in shown])
    return with_notes(notes.as_match(result, pairs, scope, "the text", only_traces), evidence.notes)


def decide(evidence: Evidence, scope: Scope) -> Detection:
    """The result for an input."""
    if matched := matches(evidence.scores, scope.options.alpha):
        return _match(evidence, matched, scope)
    item = evidence.item
    miss = misses.Miss(
        texts=[item.under(each).likeliest for each in item.tokenizers],
        num_tokens=len(item.sent.tokens),
        has_strings=item.is_string,
        is_pool=False,
        notes=evidence.notes,
    )
    return misses.judge(_figures(evidence), miss, scope)
