"""What a miss is worth. Each key is judged by itself, by the power of its test."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from wepa_vllm.detection.common.result import Detection, Note, with_notes
from wepa_vllm.detection.text.candidates import Candidate, TokenizerNumber
from wepa_vllm.detection.verdict import notes
from wepa_vllm.detection.verdict.power import Room
from wepa_vllm.detection.verdict.scope import KeyGroup, Scope

LIKELY = 0.7  # with less power, a miss says nothing
_LEVENSHTEIN_EFFICIENCY = 0.6  # beside the likelihood test
_FEW_TOKENS = 20
_USUAL_NATS = 0.05  # of a token; a text with less is called predictable
_NAMED_KEYS = 5  # in a note
_WHY = {
    "too_short": "the text is too short to tell",
    "too_predictable": "as it stands, the text has too few free choices of words to tell",
}


@dataclass(frozen=True)
class Miss:
    """A text or a pool in which nothing was found."""

    texts: Sequence[Candidate]  # the likeliest spelling of each text, under each tokenizer
    num_tokens: int
    has_strings: bool
    is_pool: bool
    notes: Sequence[Note]

    def tokens_under(self, tokenizer: TokenizerNumber) -> int:
        return sum(len(text.tokens) for text in self.texts if text.tokenizer == tokenizer)

    def has_note(self, code: str) -> bool:
        return any(note.code == code for note in self.notes)


@dataclass(frozen=True)
class _Judged:
    keys: KeyGroup
    power: float
    room: Room


def _judge_keys(miss: Miss, scope: Scope) -> Iterator[_Judged]:
    pairs = len(scope.names)
    if miss.has_strings:
        pairs = sum(len(ids) * len(keys.tokenizers) for keys, ids in scope.groups.items())
    log_alpha = math.log(scope.options.alpha) - math.log(pairs)
    rooms: dict[TokenizerNumber, Room] = {}
    for keys in scope.groups:
        # A text's own tokenizer is likely the one that needs the fewest tokens for it. Under a
        # key of another tokenizer, only token ids count.
        fitting = () if scope.is_mismatched(keys) else keys.tokenizers
        own = min(fitting, key=miss.tokens_under, default=None)
        if own not in rooms:
            rooms[own] = Room.of([text for text in miss.texts if text.tokenizer in (own, None)])
        cost = keys.search_cost
        if scope.options.method == "levenshtein":
            cost = replace(cost, efficiency=cost.efficiency * _LEVENSHTEIN_EFFICIENCY)
        yield _Judged(keys, rooms[own].power(cost, log_alpha), rooms[own])


def _weak_keys(judged: Sequence[_Judged], scope: Scope) -> Iterator[Note]:
    """A note on the keys with little power. It gives away no customer's name, nor their number."""
    weak = (each.keys for each in judged if each.power < LIKELY)
    named = [
        f"{each} ({keys.kind})" for keys in weak for each in scope.groups[keys][: _NAMED_KEYS + 1]
    ]
    if named:
        which = "the keys" if len(named) > 1 else "the key"
        listed = ", ".join(named[:_NAMED_KEYS]) + " and others" * (len(named) > _NAMED_KEYS)
        meaning = f"this is too little text for {which} {listed}, whose mark could have been missed"
        yield Note("weak_for_some_keys", meaning)


def _remedies(miss: Miss, keys: KeyGroup, scope: Scope) -> Iterator[str]:
    """What would raise the power under a key, and has not been tried."""
    views = [text.view for text in miss.texts if text.view]
    tried_prompt = miss.has_note("prompt_left_out") or any(view.prompted for view in views)
    if miss.num_tokens >= _FEW_TOKENS:  # else no better test would do
        if scope.options.method != "likelihood":
            yield "the likelihood method"
        elif not scope.asked_for_model:
            yield "testing it with the model"
        elif views and not tried_prompt:
            yield "giving the prompt"
    if not keys.search_cost.adds_up:
        yield "a longer text"
    elif miss.is_pool:
        yield "more texts from the same source"
    else:
        yield "a pool of more texts from the same source"


def _reason(miss: Miss, best: _Judged, scope: Scope) -> Note:
    if miss.num_tokens < _FEW_TOKENS:
        code, reason = "too_few_tokens", f"too little text to test (under {_FEW_TOKENS} tokens)"
    else:
        code = "too_predictable" if best.room.nats_per_token < _USUAL_NATS else "too_short"
        tenths = round(10 * best.power)
        how_often = f"in only about {tenths} of 10 cases" if tenths else "hardly ever"
        reason = f"{_WHY[code]}: if it were marked, the test would find that {how_often}"
    advice = " or ".join(_remedies(miss, best.keys, scope))
    return Note(code, f"{reason}, so try {advice}")


def judge(result: Detection, miss: Miss, scope: Scope) -> Detection:
    """The result with its outcome, and with its notes, the reason first."""
    judged = list(_judge_keys(miss, scope))
    in_use = [each for each in judged if not each.keys.revoked and not each.keys.retired] or judged
    if miss.has_strings:  # more of them would not help a key of another tokenizer
        in_use = [
            each for each in in_use if each.power >= LIKELY or not scope.is_mismatched(each.keys)
        ]
    others = [*notes.on_miss(miss.has_strings, scope), *miss.notes]
    if in_use and not miss.has_note("too_few_null_keys"):
        best = max(in_use, key=lambda each: each.power)
        if best.power >= LIKELY:
            return with_notes(result, [*_weak_keys(judged, scope), *others])
        others.insert(0, _reason(miss, best, scope))
    return with_notes(replace(result, outcome="too_little_text"), others)
