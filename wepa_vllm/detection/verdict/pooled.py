"""Deciding on a pool of texts."""

import math

from wepa_vllm.detection.common.result import Detection, Note, Outcome, with_notes
from wepa_vllm.detection.evidence.pools import PooledEvidence
from wepa_vllm.detection.verdict import misses, notes
from wepa_vllm.detection.verdict.notes import Tested


def _meaning(count: int, is_match: bool) -> Note:
    texts = f"{count:,} texts" if count != 1 else "1 text"
    if is_match:
        meaning = "it shows that some of them carry the mark, and not which, or that all do"
    else:
        meaning = "a few marked ones among many others can go unnoticed, so see each text's own"
    return Note("pooled", f"this is one result for {texts}: {meaning}")


def decide(evidence: PooledEvidence, tested: Tested, alpha: float) -> Detection:
    members = evidence.members
    log_ps = evidence.log_ps
    key_ids = [
        each for each in sorted(log_ps, key=log_ps.__getitem__) if log_ps[each] <= math.log(alpha)
    ]
    log_p = min(log_ps.values(), default=0.0)
    num_tokens = sum(member.num_tokens for member in members)
    of_members = dict.fromkeys(note for member in members for note in member.notes)
    outcome: Outcome = "watermarked"
    if key_ids:
        its_notes = [*notes.on_match(key_ids, tested, "some text"), *of_members]
    else:
        texts = [member.spellings[0] for member in members if member.spellings]
        its_notes = [*notes.on_miss(True, tested), *of_members]
        outcome, its_notes = misses.judge(texts, num_tokens, its_notes, tested, alpha)
    result = Detection(
        watermarked=bool(key_ids),
        p_value=math.exp(log_p),
        log10_p_value=log_p / math.log(10),
        num_tokens=num_tokens,
        key_id=key_ids[0] if key_ids else None,
        key_name=tested.names[key_ids[0]] if key_ids else None,
        key_ids=key_ids,
        method=evidence.method,
        used_model=any(each.view for member in members for each in member.spellings),
        undone=sorted({each for member in members for each in member.undone}),
        outcome=outcome,
    )
    return with_notes(result, [_meaning(len(members), bool(key_ids)), *its_notes])
