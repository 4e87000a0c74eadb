"""Plain conclusions and advice that follow from an audit's figures, and from nothing else."""

import math
from collections.abc import Iterator
from statistics import mean
from typing import Any

from wepa_serve.auditing.comparison import SHARES, SIGNS
from wepa_serve.auditing.figures import LEGAL_LENGTH, READERS
from wepa_serve.auditing.prompts import GROUPS
from wepa_serve.auditing.trials import AS_WRITTEN
from wepa_serve.measuring.intervals import Figure
from wepa_serve.measuring.round_trips import ROUND_TRIP_ADVICE, USUAL_ROUND_TRIPS

Key = dict[str, Any]  # as audit.json has it
_CLEAR_GAP = 0.1  # in the share found
_GOOD = 0.8
_POOR_VARIETY = 0.8
_ENOUGH_ANSWERS = 50


def label(key: Key) -> str:
    return f"{key['name'] or key['id']} ({key['kind']})"


def _mean_found(key: Key, reader: str) -> float:
    return float(mean(found[reader]["value"] for found in key["by_form"].values()))


def _which_key(keys: list[Key], reader: str) -> Iterator[str]:
    best, second, *_ = sorted(keys, key=lambda key: -_mean_found(key, reader))
    ahead, behind = _mean_found(best, reader), _mean_found(second, reader)
    # As if each answer were one trial, which overstates the error of a mean over its forms
    error = math.sqrt(sum(s * (1 - s) / k["answers"] for s, k in ((ahead, best), (behind, second))))
    figures = f"{ahead:.0%} against {behind:.0%}, as the mean over all forms, {READERS[reader]}"
    if ahead - behind > max(_CLEAR_GAP / 2, 2 * error):
        yield f"Use {label(best)}. It is found more often than {label(second)}: {figures}."
    else:
        yield (
            f"This audit cannot tell {label(best)} from {label(second)}: {figures}. More answers "
            "would narrow that."
        )


def _counted(figure: Figure) -> str:
    count = round(figure["value"] * figure["n"])
    return f"{count} of {figure['n']}, or between {figure['low']:.0%} and {figure['high']:.0%}"


def _on_lengths(key: Key, reader: str) -> Iterator[str]:
    if found := key["by_length"].get(str(LEGAL_LENGTH), {}).get(reader):
        yield f"In their first {LEGAL_LENGTH} tokens, {_counted(found)}, are found."
    else:
        yield f"Too few answers reached {LEGAL_LENGTH} tokens to give a share for that length."
    if length := key["length_for_95_percent"][reader]:
        yield f"From {length} tokens on, 95% were found. Do not rely on a miss in a shorter text."
    else:
        yield "This sample shows no length from which 95% are found, so do not rely on a miss."


def _on_groups(key: Key, reader: str) -> Iterator[str]:
    for name in GROUPS:
        for group, shares in key[f"by_{name}"].items():
            if (found := shares["whole"][reader]) and found["high"] < _GOOD:
                yield f"The {name} {group} is hard to find: {_counted(found)}."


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
        yield "There were too few answers to compare their quality."
    elif not any(each["differs"] for each in compared.values()):
        yield (
            f"Under {label(key)}, no difference from unmarked answers shows in "
            f"{', '.join(SIGNS[sign] for sign in compared)}. The intervals say how large a one "
            "could have gone unseen."
        )
    for sign, each in compared.items():
        if each["differs"]:
            yield (
                f"Under {label(key)}, quality differs in {SIGNS[sign]}: "
                f"{shown(sign, each['marked'])} against {shown(sign, each['unmarked'])} unmarked."
            )


def _on_finding(key: Key, reader: str, kinds: set[str]) -> Iterator[str]:
    found = key["by_form"][AS_WRITTEN][reader]
    yield (
        f"Under {label(key)}, {found['value']:.0%} of whole answers are found, {READERS[reader]} "
        f"({_counted(found)})."
    )
    if found["high"] < _GOOD:
        remedies = ["a higher temperature or top-p"]
        remedies += ["a context key (`wepa keys add --kind context`)"] * ("context" not in kinds)
        yield f"Many answers cannot be shown to be yours. Audit again with {' or '.join(remedies)}."
    yield from _on_lengths(key, reader)
    yield from _on_groups(key, reader)
    if reader == "model" and _mean_found(key, reader) - _mean_found(key, "alone") >= _CLEAR_GAP:
        yield (
            f"Give your detector the model (--model-url). Over all forms it finds "
            f"{_mean_found(key, reader):.0%} with it, and {_mean_found(key, 'alone'):.0%} without."
        )


def _warnings(key: Key, audit: dict[str, Any]) -> Iterator[str]:
    said = key["server_said"]
    if said.get("greedy"):
        yield "The server counts these settings as greedy: they leave no choice to mark."
    if count := key["without_text"]:
        yield (
            f"{count} replies had no text, as when a model is cut off while it reasons. They count "
            "neither as found nor as missed. Raise --max-tokens."
        )
    for changes in key["server_changed"]:
        yield f"The server changed the settings of marked answers to {changes}."
    if said.get("not stated") and key["kind"] != "vllm":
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
    has_model = all(found["model"] for key in keys for found in key["by_form"].values())
    reader = "model" if has_model else "alone"
    best = max(keys, key=lambda key: _mean_found(key, reader))
    advice = list(_on_finding(best, reader, {key["kind"] for key in keys}))
    advice.append(_on_false_matches(best, reader, audit["settings"]["alpha"]))
    advice += (each for key in keys for each in _on_quality(key))
    advice += (each for key in keys for each in _warnings(key, audit))
    advice += _which_key(keys, reader) if len(keys) > 1 else ()
    if not has_model:
        advice.append("The model could not be asked, so a detector that can will find more.")
    if best["answers"] < _ENOUGH_ANSWERS:
        advice.append(f"With {best['answers']} answers the intervals are wide. Use 100 or more.")
    if audit["settings"]["prompts"]["source"] == "built in":
        advice.append("These were general prompts. Repeat the audit with --prompts of your own.")
    return list(dict.fromkeys(advice))
