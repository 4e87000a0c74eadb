"""Findings and advice that follow from an audit's figures, and from nothing else."""

import math
from collections.abc import Iterator
from statistics import mean
from typing import Any

from wepa_serve.auditing.answers import NOT_STATED
from wepa_serve.auditing.comparison import LEAST_PROMPTS, SHARES, SIGNS
from wepa_serve.auditing.figures import LEGAL_LENGTH, NEARLY_ALL, READERS, reader_of
from wepa_serve.auditing.phrases import Key, between, counted, counting, hits, label, percent
from wepa_serve.auditing.prompts import BUILT_IN
from wepa_serve.auditing.questions import GROUPS
from wepa_serve.auditing.texts import TEXT
from wepa_serve.auditing.trials import AS_WRITTEN, IN_ITS_JSON
from wepa_serve.measuring.intervals import trials_to_show
from wepa_serve.measuring.round_trips import ROUND_TRIP_ADVICE, USUAL_ROUND_TRIPS

_CLEAR_GAP = 0.1  # in the share found
_GOOD = 0.8
_POOR_VARIETY = 0.8
_ENOUGH_PROMPTS = 50


def _prompts(key: Key) -> int:
    return int(key["by_form"][AS_WRITTEN]["alone"]["prompts"])


def _mean_found(key: Key, reader: str) -> float:
    """Over the forms that every answer takes."""
    figures = (found[reader] for form, found in key["by_form"].items() if form != IN_ITS_JSON)
    return float(mean(figure["value"] for figure in figures if figure))


def _which_key(keys: list[Key], reader: str) -> Iterator[str]:
    best, second, *_ = sorted(keys, key=lambda key: -_mean_found(key, reader))
    ahead, behind = _mean_found(best, reader), _mean_found(second, reader)
    # As if each prompt were one trial, which overstates the error of a mean over its forms
    error = math.sqrt(sum(s * (1 - s) / _prompts(k) for s, k in ((ahead, best), (behind, second))))
    figures = f"{ahead:.0%} against {behind:.0%}, as the mean over all forms, {READERS[reader]}"
    if ahead - behind > max(_CLEAR_GAP / 2, 2 * error):
        yield f"Use {label(best)}. It is found more often than {label(second)}: {figures}."
    else:
        yield (
            f"This audit cannot tell {label(best)} from {label(second)}: {figures}. More prompts "
            "would narrow that."
        )


def _on_lengths(key: Key, reader: str) -> Iterator[str]:
    """What becomes of answers that are cut short, as an excerpt is."""
    by_length = {n: found[reader] for n, found in key["by_length"].items() if found[reader]}
    if not by_length:
        return
    length = str(LEGAL_LENGTH) if str(LEGAL_LENGTH) in by_length else list(by_length)[-1]
    found = by_length[length]
    yield (
        f"Of the answers that reached {length} tokens, {hits(found)} are found in those first "
        f"{length} alone, which puts that share {between(found)}."
    )
    if enough := key["length_for_95_percent"][reader]:
        yield f"From {enough} tokens on, 95% are found. Do not rely on a miss in a shorter text."
    elif found["value"] >= NEARLY_ALL:
        yield (
            "The sample is too small to promise 95% for other answers of that length. That takes "
            f"at least {trials_to_show(NEARLY_ALL)} different prompts, and more after a miss."
        )
    else:
        yield "So a miss in an excerpt of that length does not show that it is not yours."


def _on_groups(key: Key, reader: str) -> Iterator[str]:
    for name in GROUPS:
        for group, shares in key[f"by_{name}"].items():
            if (found := shares["whole"][reader]) and found["high"] < _GOOD:
                yield f"The {name} {group} is hard to find: {counted(found)}."


def _on_json(key: Key, reader: str) -> Iterator[str]:
    for kind, shares in key["by_kind"].items():
        if kind != TEXT and (found := shares["whole"][reader]):
            yield f"{hits(found)} {kind}s are found as a reader meets them, outside their JSON."
    if found := key["by_form"].get(IN_ITS_JSON, {}).get(reader):
        yield f"Still in their JSON, as the client receives them, {hits(found)} are found."


def _on_false_matches(key: Key, reader: str, alpha: float) -> str:
    figure = key["other_keys_match"][reader]
    count = round(figure["value"] * figure["n"])
    return (
        f"Under keys that did not mark them, the answers matched in {count} of {figure['n']:,} "
        f"tests, where alpha allows {alpha * figure['n']:.2g} on average."
    )


def shown(sign: str, value: float) -> str:
    return f"{value:.0%}" if sign in SHARES else f"{value:.3g}"


def _on_quality(key: Key) -> Iterator[str]:
    compared = {sign: each for sign, each in (key["quality"] or {}).items() if each}
    if key["quality"] is None:
        yield "Quality was not compared. Give --unmarked-url a server for unmarked answers."
    elif not compared:
        yield (
            f"Quality was not compared, as that takes {LEAST_PROMPTS} different prompts or more. "
            "Under one key, a prompt's answers come from the same few draws, so they may be better "
            "or worse than unmarked ones by luck. That evens out only over many prompts."
        )
    elif not any(each["differs"] for each in compared.values()):
        yield (
            f"Under {label(key)}, no difference from unmarked answers shows in "
            f"{', '.join(SIGNS[sign] for sign in compared)}. The intervals say how large a one "
            "could have gone unseen."
        )
    differing = {sign: each for sign, each in compared.items() if each["differs"]}
    for sign, each in differing.items():
        yield (
            f"Under {label(key)}, quality differs in {SIGNS[sign]}: "
            f"{shown(sign, each['marked'])} against {shown(sign, each['unmarked'])} unmarked, over "
            f"{each['difference']['prompts']} prompts."
        )
    if differing:
        yield _why_quality_differs(key)


def _why_quality_differs(key: Key) -> str:
    if key["server_changed"]:
        return (
            "The likely cause is that the server changed the settings of marked answers, as "
            "--min-temperature does, and left those of unmarked answers as they were."
        )
    return (
        "Over many prompts, the mark itself should change no quality. Check that both sides have "
        "the same model and default settings, and that no answer has more tokens than a ring has "
        "states. Chance alone shows a difference in up to 1 audit of 20, so try other prompts too."
    )


def _on_finding(key: Key, reader: str, kinds: set[str]) -> Iterator[str]:
    found = key["by_form"][AS_WRITTEN][reader]
    yield (
        f"Under {label(key)}, {percent(found['value'])} of whole answers are found in this sample, "
        f"counting short ones too ({READERS[reader]}). That is {counted(found)}."
    )
    long = key["long_answers"][reader]
    if found["high"] < _GOOD and long and long["value"] >= _GOOD:
        yield "Short answers are missed more often. Test such texts together, as a pool."
    elif found["high"] < _GOOD:
        remedies = ["a higher temperature or top-p"]
        remedies += ["a context key (`wepa keys add --kind context`)"] * ("context" not in kinds)
        yield f"Many answers cannot be shown to be yours. Audit again with {' or '.join(remedies)}."
    yield from _on_lengths(key, reader)
    yield from _on_groups(key, reader)
    yield from _on_json(key, reader)
    if reader == "model" and _mean_found(key, reader) - _mean_found(key, "alone") >= _CLEAR_GAP:
        yield (
            f"Give your detector the model (--model-url). Over all forms it finds "
            f"{_mean_found(key, reader):.0%} with it, and {_mean_found(key, 'alone'):.0%} without."
        )


def _warnings(key: Key, audit: dict[str, Any]) -> Iterator[str]:
    said = key["server_said"]
    if said.get("greedy"):
        yield (
            f"For {said['greedy']} of {sum(said.values())} requests, the server counts these "
            "settings as greedy: they leave no choice to mark. See its --min-temperature."
        )
    if count := key["without_text"]:
        yield (
            f"{count} replies had no text, as when a model is cut off while it reasons. They count "
            "neither as found nor as missed. Raise --max-tokens."
        )
    for changes in key["server_changed"]:
        yield f"The server changed the settings of marked answers to {changes}."
    if said.get(NOT_STATED) and key["kind"] != "vllm":
        yield "The server did not say that it marks. Is it an up-to-date `wepa serve`?"
    if (back := key["tokenize_back"]) and back["high"] < USUAL_ROUND_TRIPS:
        yield (
            f"Only {back['value']:.0%} of {back['n']} answers tokenize back to the ids that were "
            f"generated, which costs evidence. {ROUND_TRIP_ADVICE}"
        )
    own, plain = key["variety"], audit["unmarked"].get("variety")
    usual = plain["different"] / plain["of"] if plain else 1
    if own and own["different"] / own["of"] < _POOR_VARIETY * usual:
        some = f"{own['different']} of {own['of']}"
        yield f"Under {label(key)}, only {some} answers to one prompt differ."
    for matches in filter(None, (key["matches_on_unmarked"] or {}).values()):
        if matches["low"] > audit["settings"]["alpha"] and matches["value"] * matches["n"] > 1.5:
            yield (
                f"{matches['value']:.0%} of unmarked answers match a key, which is more "
                "than chance allows. Check whether the server marks them all the same."
            )
            break


def advise(audit: dict[str, Any]) -> list[str]:
    keys = audit["keys"]
    reader = reader_of(keys)
    best = max(keys, key=lambda key: _mean_found(key, reader))
    advice = list(_on_finding(best, reader, {key["kind"] for key in keys}))
    advice.append(_on_false_matches(best, reader, audit["settings"]["alpha"]))
    advice += (each for key in keys for each in _on_quality(key))
    advice += (each for key in keys for each in _warnings(key, audit))
    advice += _which_key(keys, reader) if len(keys) > 1 else ()
    if reader != "model":
        advice.append(
            "The model could not read every answer, so this is judged by the text alone. A "
            "detector that has the model will find more."
        )
    if _prompts(best) < _ENOUGH_PROMPTS:
        advice.append(
            f"With answers to {counting(_prompts(best), 'prompt')}, the intervals are wide. More "
            "answers to the same prompts do not narrow them, so use 100 different ones or more."
        )
    if audit["settings"]["prompts"]["source"] == BUILT_IN:
        advice.append("These were general prompts. Repeat the audit with --prompts of your own.")
    return list(dict.fromkeys(advice))
