"""What a verified report says, in plain words, for `wepa verify` and for the page."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from wepa_serve.reports.coverage import Coverage
from wepa_vllm.internal import DEFAULT_ALPHA

Claims = Mapping[str, Any]
_QUOTED = 40  # characters at either end of a passage
_FOUND = {
    "watermarked": "The text carries the watermark. That does not show that each word is the "
    "model's: words may have been changed or put in.",
    "not_found": "No watermark was found. That does not show that a person wrote the text.",
    "too_little_text": "The mark could hardly have shown, so this says nothing either way.",
}
_FOUND_IN_POOL = (
    "Some of the texts carry the watermark. That does not show which, or that each word of any is "
    "the model's."
)


@dataclass(frozen=True)
class Statement:
    covers: str
    found: list[str]
    warnings: list[str]  # where the caller's settings, or the part, make it weaker than it sounds
    limits: list[str]


def _covers(named: Claims, coverage: Coverage) -> str:
    names = ", ".join(coverage.names)
    if named["kind"] == "pool":
        which = f" whose {named['pooled_by']} is {named['group']}" if named.get("pooled_by") else ""
        return f"{named['texts']:,} texts{which}, taken together, from {names}"
    if coverage.parts > 1:
        return f"one part of {coverage.parts:,} in {names}: {coverage.part or 'its main text'}"
    return f"the text of {names}" + ", apart from its line ends" * coverage.has_other_line_ends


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
    yield _FOUND_IN_POOL if is_pool and result["watermarked"] else _FOUND[result["outcome"]]
    for span in result.get("spans") or ():
        yield f"Marked: {_stretch(span, text)}"
    for span in result.get("doubted") or ():
        yield f"Doubted, as the model would hardly have written it: {_stretch(span, text)}"


def _on_weak_match(settings: Claims, result: Claims) -> Iterator[str]:
    p_value = result.get("p_value")
    chance = settings["alpha"] if p_value is None else p_value
    if chance > DEFAULT_ALPHA:
        yield (
            f"This match is weak. The caller chose alpha {settings['alpha']:g}, and up to "
            f"{chance:.1%} of texts written without the key look as marked. At the usual "
            f"{DEFAULT_ALPHA:g} it would be no match."
        )


def _on_weak_miss(settings: Claims, result: Claims) -> Iterator[str]:
    if settings["alpha"] < DEFAULT_ALPHA and result.get("p_value", 0) <= DEFAULT_ALPHA:
        yield (
            f"The caller chose alpha {settings['alpha']:g}. At the usual {DEFAULT_ALPHA:g} this "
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


def _warnings(claims: Claims, coverage: Coverage) -> Iterator[str]:
    result = claims["result"]
    named = claims["input"]
    if coverage.parts > 1:
        yield f"The report says nothing of the file's other parts ({coverage.parts - 1:,})."
    elif coverage.text is None and named.get("part") is not None and "parts" not in named:
        yield "The report does not say whether the file has other parts."
    if count := named.get("parts_left_out"):
        yield f"The caller left {count:,} texts of these files out of the pool."
    if named.get("has_untested_parts"):
        yield "The file has parts that were not tested, such as pictures or other fields."
    weak = _on_weak_match if result["watermarked"] else _on_weak_miss
    yield from weak(claims["settings"], result)


def _limits(claims: Claims) -> Iterator[str]:
    result = claims["result"]
    notes = result.get("notes", [{"code": "", "text": result["note"]}])  # as release 0.1.0 has it
    said = ("mark_only", "pooled")
    yield from (note["text"] for note in notes if note["text"] and note["code"] not in said)
    if not result["watermarked"]:
        yield f"only these keys were tested: {', '.join(claims['settings']['keys'])}"
    elif result.get("doubted") is None:
        yield "it does not say whether the model would have chosen each word"
    else:
        yield "a change that the model finds plausible is not doubted"
        if claims["settings"]["with_prompt"]:
            yield "the doubted words rest on a prompt that the caller gave"


def statement(claims: Claims, coverage: Coverage) -> Statement:
    return Statement(
        _covers(claims["input"], coverage),
        list(_found(claims, coverage.text)),
        list(_warnings(claims, coverage)),
        list(_limits(claims)),
    )
