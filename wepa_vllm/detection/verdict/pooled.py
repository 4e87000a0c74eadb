"""Deciding on a pool of texts."""

import math
from collections.abc import Mapping

from wepa_vllm.detection.common.result import Detection, Note, with_notes
from wepa_vllm.detection.evidence.pools import Pool
from wepa_vllm.detection.evidence.weights import Pair
from wepa_vllm.detection.verdict import misses, notes
from wepa_vllm.detection.verdict.scope import Scope


def _meaning(count: int, is_match: bool) -> Note:
    texts = f"{count:,} texts" if count != 1 else "1 text"
    if is_match:
        meaning = "at least some of them carry the mark, and this result does not say which"
    else:
        meaning = "a few marked ones among many others can go unnoticed, so see each text's result"
    return Note("pooled", f"this is one result for {texts}: {meaning}")


def decide(pool: Pool, log_ps: Mapping[Pair, float], scope: Scope) -> Detection:
    """The result for a pool, from its log p under each key and tokenizer."""
    log_p = min(log_ps.values(), default=0.0)
    ranked = sorted(log_ps, key=log_ps.__getitem__)
    matched = [pair for pair in ranked if log_ps[pair] <= math.log(scope.options.alpha)]
    tokenizer = matched[0][1] if matched else pool.tokenizers[0]
    readings = [member.under(tokenizer) for member in pool.members]
    result = Detection(
        watermarked=False,
        p_value=math.exp(log_p),
        log10_p_value=log_p / math.log(10),
        num_tokens=sum(each.num_tokens for each in readings),
        method=scope.options.method,
        used_model=any(spelling.view for each in readings for spelling in each.spellings),
        undone=sorted({change for each in readings for change in each.undone}),
    )
    result = with_notes(result, [_meaning(len(readings), bool(matched))])
    distinct = {note for member in pool.members for note in member.notes}
    of_members = sorted(distinct, key=lambda note: note.text)
    if matched:
        result = notes.as_match(result, matched, scope, "some text", only_traces=None)
        return with_notes(result, of_members)
    all_readings = (each for member in pool.members for each in member.readings.values())
    miss = misses.Miss(
        texts=[each.spellings[0] for each in all_readings if each.spellings],
        num_tokens=pool.num_tokens,
        has_strings=pool.tokenizers != [None],
        is_pool=True,
        notes=of_members,
    )
    return misses.judge(result, miss, scope)
