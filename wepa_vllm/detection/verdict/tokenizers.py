"""One result from those under several tokenizers, which have shared alpha."""

from collections.abc import Sequence
from dataclasses import replace

from wepa_vllm.detection.common.result import Detection, Span, joined
from wepa_vllm.detection.verdict import misses


def _overlap(one: Span, other: Span) -> bool:
    return (one.start or 0) < (other.end or 0) and (other.start or 0) < (one.end or 0)


def merged(results: Sequence[Detection], names: Sequence[str]) -> Detection:
    """`names` has that of each result's tokenizer, in order."""
    if len(names) < 2:
        return results[0]
    named = sorted(zip(results, names, strict=False), key=lambda pair: pair[0].log10_p_value)
    best, name = named[0]
    if not best.watermarked:
        # The text's own tokenizer is likely the one that needs the fewest tokens for it.
        own = min(results, key=lambda each: each.num_tokens)
        its_notes = [note for note in own.notes if note.code in misses.REASONS]
        its_notes += [note for note in results[0].notes if note.code not in misses.REASONS]
        return replace(
            results[0],
            outcome=own.outcome,
            p_value=best.p_value,
            log10_p_value=best.log10_p_value,
            notes=its_notes,
            note=joined(its_notes),
        )

    matches = [result for result, _ in named if result.watermarked]
    spans = list(best.spans)
    for span in (span for result in matches[1:] for span in result.spans):
        if not any(_overlap(span, other) for other in spans):
            spans.append(span)
    notes = list(dict.fromkeys(note for result in matches for note in result.notes))
    return replace(
        best,
        tokenizer=name if len(results) > 1 else None,
        key_ids=list(dict.fromkeys(key_id for result in matches for key_id in result.key_ids)),
        spans=sorted(
            spans, key=lambda span: span.token_start if span.start is None else span.start
        ),
        notes=notes,
        note=joined(notes),
    )
