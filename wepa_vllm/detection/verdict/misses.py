"""What a miss is worth: the chance that a marked text like this one would have been found.

No key enters here, only what is public of it. The constants were set on the tuning prompts.
"""

import math
from collections.abc import Iterator, Sequence

from wepa_vllm.detection.common.result import Note, Outcome
from wepa_vllm.detection.evidence.interface import Handicap
from wepa_vllm.detection.expectation import freedom
from wepa_vllm.detection.text.candidates import Candidate
from wepa_vllm.detection.verdict.notes import Tested

LIKELY = 0.7  # with a lower chance, a miss says nothing
_SHARPNESS = 2.5  # the odds grow as this power of the evidence to expect
# The share of `freedom.nats` to count on. Without the prompt, a model takes for a free choice
# whatever the answer copied from there, so its view misleads most.
_TRUST = 0.9
_TRUST_WITHOUT_PROMPT = 0.43
_ENOUGH_TOKENS = 20_000  # to look at
_FEW_TOKENS = 20
_USUAL_NATS = 0.05  # of a token; a text with less is called predictable
REASONS = {"too_few_tokens", "too_short", "too_predictable"}  # the codes of the notes from here
# A test with one of these notes could not have succeeded, whatever the text.
_HOPELESS = {"too_few_null_keys", "tokenizer_mismatch"}


def _nats(text: Candidate) -> float:
    trust = _TRUST_WITHOUT_PROMPT if text.view and not text.view.prompted else _TRUST
    return trust * float(freedom.nats(text.part(slice(0, _ENOUGH_TOKENS))).sum())


def _chance(nats: Sequence[float], handicap: Handicap, alpha: float) -> float:
    own = [each * handicap.share for each in nats]
    needed = handicap.search - math.log(alpha)
    ratio = max(own) / (needed + math.log(len(own)))
    if handicap.each_in_a_pool is not None and len(own) > 1:
        together = sum(max(0.0, each - handicap.each_in_a_pool) for each in own)
        ratio = max(ratio, (together + handicap.each_in_a_pool) / needed)
    odds = ratio**_SHARPNESS
    return float(odds / (1 + odds))


def _judged(texts: Sequence[Candidate], tested: Tested, alpha: float) -> tuple[float, float]:
    """The chance under the key that is hardest to find, and the nats of a mean token.

    Several texts are a pool, to which a copy adds nothing.
    """
    distinct = {text.tokens.tobytes(): text for text in texts if len(text.tokens)}.values()
    if not distinct:
        return 0.0, math.inf
    nats = [_nats(text.passing_copy()) for text in distinct]
    of_a_key = alpha / len(tested.names)
    chance = min(_chance(nats, handicap, of_a_key) for handicap in tested.handicaps)
    return chance, sum(nats) / sum(min(len(text.tokens), _ENOUGH_TOKENS) for text in distinct)


def _remedies(texts: Sequence[Candidate], tested: Tested) -> Iterator[str]:
    views = [text.view for text in texts if text.view]
    if tested.method != "likelihood":
        yield "the likelihood method"
    elif not views:
        yield "the model"
    elif not any(view.prompted for view in views):
        yield "the prompt"
    can_pool = any(each.each_in_a_pool is not None for each in tested.handicaps)
    yield "a pool of more texts from the same source" if can_pool else "a longer text"


def judge(
    texts: Sequence[Candidate], num_tokens: int, notes: Sequence[Note], tested: Tested, alpha: float
) -> tuple[Outcome, list[Note]]:
    """The outcome of a miss, and its notes with the reason first."""
    if any(note.code in _HOPELESS for note in notes):
        return "too_little_text", list(notes)
    chance, nats_of_a_token = _judged(texts, tested, alpha)
    if chance >= LIKELY:
        return "not_found", list(notes)
    if num_tokens < _FEW_TOKENS:
        code, reason = "too_few_tokens", f"too little text (under {_FEW_TOKENS} tokens)"
    else:
        code = "too_predictable" if nats_of_a_token < _USUAL_NATS else "too_short"
        tenths = round(10 * chance)
        how_often = f"about {tenths} in 10" if tenths else "hardly any"
        reason = f"of marked texts this {code.removeprefix('too_')}, {how_often} would be found"
    advice = " or ".join(_remedies(texts, tested))
    return "too_little_text", [Note(code, f"{reason}, so try {advice}"), *notes]
