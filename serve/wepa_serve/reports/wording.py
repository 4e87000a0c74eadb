"""What a verified report says, in plain words, for `wepa verify` and for the page."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from wepa_serve.reading import places
from wepa_serve.reports.coverage import Coverage, Place
from wepa_serve.wording import TRACES_ONLY, counted
from wepa_vllm.internal import Options

Claims = Mapping[str, Any]
_QUOTED = 200  # characters at either end of a long passage
_NAMED = 5  # files in a sentence
_MISSES = {
    "not_found": "No watermark was found. That does not show that a person wrote the text.",
    "too_little_text": "The mark could hardly have shown, so this says nothing either way.",
}
_TITLES = {
    "watermarked": "Watermark found",
    "not_found": "No watermark found",
    "too_little_text": "Too little text to tell",
}
_CAVEAT = (
    "That does not show that each word is the model's: words may have been changed or put in. "
    "A person who quotes a model's text also gives a match."
)
# The codes of notes that stand among the warnings, and of those that other words here replace
_WARNING_NOTES = ("not_tested", "not_pooled", "similar_groups")
_REPLACED_NOTES = ("mark_only", "may_be_quoted", "pooled", "reading", TRACES_ONLY)


@dataclass(frozen=True)
class Statement:
    outcome: str
    title: str
    covers: str
    found: list[str]
    warnings: list[str]  # where the caller's settings, or the part, make it weaker than it sounds
    limits: list[str]
    facts: dict[str, str]


def _sentence(text: str) -> str:
    return text[:1].upper() + text[1:].removesuffix(".") + "."


def _notes(result: Claims, *codes: str) -> list[str]:
    return [note["text"] for note in result.get("notes", ()) if note["code"] in codes]


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else ""
    return ", ".join(names[:_NAMED]) + more


def _covers(named: Claims, coverage: Coverage) -> str:
    if (place := coverage.place) is None:
        which = counted(named["texts"], "text")
        if named.get("pooled_by"):
            which += f" whose {named['pooled_by']} is “{named['group']}”"
        if fields := named.get("fields"):
            which += f", in the field{'s' if len(fields) > 1 else ''} {_listed(fields)}"
        return f"{which}, taken together, from {_listed(coverage.names)}"
    if place.parts > 1:
        return f"one part of {place.parts:,} in {place.name}: {place.part_in_words}"
    return place.name + (", apart from its line ends" if place.has_other_line_ends else "")


def _share(claims: Claims, text: str | None) -> str:
    """How much of the text lies in marked passages."""
    result = claims["result"]
    spans = result.get("spans")
    if not spans:
        return "some or all"
    length = claims["input"].get("length") or len(text or "")
    if length and spans[0]["start"] is not None:
        stretches = [(span["start"], span["end"]) for span in spans]
    else:
        stretches = [(span["token_start"], span["token_end"]) for span in spans]
        length = result["num_tokens"]
    marked = reached = 0
    for start, end in sorted(stretches):  # those of two keys may overlap
        marked += max(0, end - max(start, reached))
        reached = max(reached, end)
    percent = round(100 * marked / length)
    return f"about {percent}%" if percent else "under 1%"


def _title(claims: Claims, text: str | None) -> str:
    result = claims["result"]
    title = _TITLES[result["outcome"]]
    if result["watermarked"]:
        is_pool = claims["input"]["kind"] == "pool"
        title += " in some of the texts" if is_pool else f" in {_share(claims, text)} of the text"
    return title + (", traces only" if _notes(result, TRACES_ONLY) else "")


def _stretch(span: Claims, text: str | None) -> str:
    if span["start"] is None:
        return f"tokens {span['token_start']}-{span['token_end']}"
    place = f"characters {span['start']}-{span['end']}"
    if text is None:
        return place
    words = " ".join(text[span["start"] : span["end"]].split())
    if len(words) > 3 * _QUOTED:
        words = f"{words[:_QUOTED]} ... {words[-_QUOTED:]}"
    return f'{place}, "{words}"'


def _found(claims: Claims, text: str | None) -> Iterator[str]:
    result = claims["result"]
    is_pool = claims["input"]["kind"] == "pool"
    yield from map(_sentence, _notes(result, TRACES_ONLY))
    if not result["watermarked"]:
        yield _MISSES[result["outcome"]]
        if is_pool:
            yield "A few marked texts among many others can go unnoticed, so test each by itself."
    elif is_pool:
        yield f"Some of the texts carry the watermark, and the test does not say which. {_CAVEAT}"
    else:
        yield _sentence(f"{_share(claims, text)} of the text carries the watermark. {_CAVEAT}")
    for span in result.get("spans") or ():
        yield f"Marked: {_stretch(span, text)}"
    for span in result.get("doubted") or ():
        yield f"Doubted, as the model would hardly have written it: {_stretch(span, text)}"


def _on_weak_match(settings: Claims, result: Claims) -> Iterator[str]:
    p_value = result.get("p_value")
    chance = settings["alpha"] if p_value is None else p_value
    if chance > Options.alpha:
        yield (
            f"This match is weak. The caller chose alpha {settings['alpha']:g}, and up to "
            f"{chance:.1%} of texts written without the key look as marked. At the usual "
            f"{Options.alpha:g} it would be no match."
        )


def _on_weak_miss(settings: Claims, result: Claims) -> Iterator[str]:
    if settings["alpha"] < Options.alpha and result.get("p_value", 0) <= Options.alpha:
        yield (
            f"The caller chose alpha {settings['alpha']:g}. At the usual {Options.alpha:g} this "
            "would be a match."
        )
    if settings["method"] != "likelihood":
        yield f"The caller chose the {settings['method']} test, which misses much marked text."
    if settings.get("keys_were_chosen"):
        yield "The caller chose which keys to test. The text may carry the mark of another."
    if settings.get("model_was_declined"):
        yield "The caller turned off the model, without which much marked text is missed."
    if settings["with_prompt"]:
        yield "The caller said what the prompt was. A wrong one can hide the mark."


def _on_other_parts(named: Claims, place: Place) -> Iterator[str]:
    if place.parts > 1:
        yield f"The report says nothing of the file's other parts ({place.parts - 1:,})."
    elif named.get("parts", 1) > 1:
        part = places.in_words("", named["part"]) or "its main text"
        yield (
            f"This text was one part of {named['parts']:,} in a file: {part}. "
            "The report says nothing of the file's other parts."
        )
    elif place.text is None and "part" in named and "parts" not in named:
        yield "The report does not say whether the file has other parts."


def _warnings(claims: Claims, place: Place | None, has_all_parts: bool) -> Iterator[str]:
    result = claims["result"]
    named = claims["input"]
    if place and not has_all_parts:
        yield from _on_other_parts(named, place)
    if count := named.get("parts_left_out"):
        yield f"The caller left {counted(count, 'text')} of these files out of the pool."
    has_untested_parts = named.get("has_untested_parts") or (place and place.has_untested_parts)
    if has_untested_parts and not _notes(result, "not_tested"):
        yield "The file has parts that were not tested, such as pictures or other fields."
    yield from map(_sentence, _notes(result, *_WARNING_NOTES))
    if named["kind"] == "pool" and named.get("pooled_by") and "fields" not in named:
        yield (
            "The report does not say which fields were pooled, or whether rows were left out. "
            "It may count other people's words, such as a post that was replied to."
        )
    weak = _on_weak_match if result["watermarked"] else _on_weak_miss
    yield from weak(claims["settings"], result)


def _limits(claims: Claims) -> Iterator[str]:
    result = claims["result"]
    notes = result.get("notes", [{"code": "", "text": result["note"]}])  # as release 0.1.0 has it
    said = (*_WARNING_NOTES, *_REPLACED_NOTES)
    yield from (note["text"] for note in notes if note["text"] and note["code"] not in said)
    if not result["watermarked"] and "keys_sha256" in claims["settings"]:
        yield "only this detector's own keys were tested"
    elif not result["watermarked"]:
        yield f"only these keys were tested: {', '.join(claims['settings']['keys'])}"
    elif result.get("doubted") is None:
        yield "it does not say whether the model would have chosen each word"
    else:
        yield "a change that the model finds plausible is not doubted"
        if claims["settings"]["with_prompt"]:
            yield "the doubted words rest on a prompt that the caller gave"


def _facts(claims: Claims) -> dict[str, str]:
    result = claims["result"]
    detector = claims["detector"]
    named = claims["input"]
    facts = {
        "outcome": result["outcome"],
        "keys that matched": ", ".join(result["key_ids"]),
        "name of the best key": result["key_name"],
        "p-value": result.get("p_value"),
        "tokens": result["num_tokens"],
        "technique": claims.get("technique", "watermark"),
        "settings": json.dumps(claims["settings"] | {"used_model": result["used_model"]}),
        "detector": f"{detector['name']} ({detector['software']} {detector['version']})",
        "time": claims["time"],
        f"SHA-256 of the {named['kind'].replace('_', ' ')}": named["sha256"],
        "SHA-256 of the file": named.get("file_sha256"),
    }
    return {name: str(value) for name, value in facts.items() if value not in (None, "")}


def statement(claims: Claims, coverage: Coverage, has_all_parts: bool) -> Statement:
    """`has_all_parts` says that other reports beside this one cover the rest of its file."""
    text = coverage.place.text if coverage.place else None
    return Statement(
        claims["result"]["outcome"],
        _title(claims, text),
        f"It covers {_covers(claims['input'], coverage)}.",
        list(_found(claims, text)),
        list(_warnings(claims, coverage.place, has_all_parts)),
        list(_limits(claims)),
        _facts(claims),
    )
