"""Deciding on one input: the keys that matched, their spans, and what a miss is worth."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

from wepa_vllm.detection.common.result import Detection, Span, with_notes
from wepa_vllm.detection.evidence.interface import Passage, least_among
from wepa_vllm.detection.evidence.scores import Evidence, Score, matches
from wepa_vllm.detection.text.candidates import TokenizedInput, TokenizerNumber
from wepa_vllm.detection.verdict import doubts, misses, notes
from wepa_vllm.detection.verdict.scope import Scope

Runs = list[tuple[int, int]]  # the first token and the end of each


def _shown(score: Score, alpha: float) -> list[Passage]:
    """The strongest passage, all that reach alpha, and as many more as bear each other out."""
    passages = [each.weighted(score.hypothesis.log_weight) for each in score.passages]
    log_es = sorted({passage.log_e for passage in passages}, reverse=True)
    borne_out = (each for count, each in enumerate(log_es, 1) if each >= least_among(count))
    least = min([-math.log(alpha), *log_es[:1], *borne_out])
    return [each for each in passages if each.log_e >= least]


def _joined(passages: Sequence[Passage]) -> Runs:
    """The passages' tokens in order. Those that overlapping windows both found become one."""
    joined: Runs = []
    for begin, end in sorted((each.begin, each.end) for each in passages):
        if joined and begin < joined[-1][1]:
            joined[-1] = joined[-1][0], max(joined[-1][1], end)
        else:
            joined.append((begin, end))
    return joined


def _overlap(one: Span, other: Span) -> bool:
    return (one.start or 0) < (other.end or 0) and (other.start or 0) < (one.end or 0)


def _spans(item: TokenizedInput, found: Iterable[tuple[Score, Runs]], scope: Scope) -> list[Span]:
    """Turn runs of some scores' tokens into spans of the input, in order.

    Where two tokenizers show the same characters, the score that comes first keeps them.
    """
    spans: list[tuple[Span, TokenizerNumber]] = []
    for score, runs in found:
        key = scope.keys[score.hypothesis.key_id]
        candidate = score.hypothesis.candidate
        taken = [span for span, tokenizer in spans if tokenizer != candidate.tokenizer]
        for span in item.locate(candidate, runs):
            if not any(_overlap(span, other) for other in taken):
                spans.append((replace(span, key_id=key.id, key_name=key.name), candidate.tokenizer))
    return sorted((span for span, _ in spans), key=lambda span: (span.start or 0, span.token_start))


def _without_space(span: Span, item: TokenizedInput) -> Span:
    """A word's span, less the space that its first token begins with."""
    if item.sent.spelling is None or span.start is None:
        return span
    text = item.sent.spelling.text[span.start : span.end]
    return replace(span, start=span.start + len(text) - len(text.lstrip()))


def _doubted(
    item: TokenizedInput, shown: list[tuple[Score, list[Passage]]], scope: Scope
) -> list[Span] | None:
    found = [
        (score, doubts.doubted(score.hypothesis.candidate, passages))
        for score, passages in shown
        if score.hypothesis.candidate.view
    ]
    return [_without_space(span, item) for span in _spans(item, found, scope)] if found else None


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
    shown = [(score, _shown(score, scope.options.alpha)) for score in matched]
    result = replace(
        _figures(evidence),
        num_tokens=len(reading.sent.tokens),
        used_model=reading.likeliest.view is not None,
        undone=best.candidate.undone,
        spans=_spans(item, ((score, _joined(some)) for score, some in shown), scope),
        doubted=_doubted(item, shown, scope),
    )
    pairs = [score.hypothesis.pair for score in matched]
    return with_notes(notes.as_match(result, pairs, scope, "the text"), evidence.notes)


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
