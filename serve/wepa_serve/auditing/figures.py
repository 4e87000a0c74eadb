"""From the trials of many answers to the figures of audit.json."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

from wepa_serve.auditing.trials import AS_WRITTEN, LENGTHS
from wepa_serve.measuring.intervals import Figure, median, share

READERS = {"alone": "text alone", "model": "with the model"}
_LEAST_ANSWERS = 5  # that must reach a length for it to be shown
_NEARLY_ALL = 0.95
LEGAL_LENGTH = 200  # tokens; the EU's Code of Practice wants longer text marked

Shares = dict[str, Figure | None]  # by reader


def shares(results: Sequence[dict[str, bool | None]]) -> Shares:
    known = {name: [each[name] for each in results if each[name] is not None] for name in READERS}
    return {name: share(list(map(bool, hits))) if hits else None for name, hits in known.items()}


def _length_for_nearly_all(by_length: dict[str, Shares], reader: str) -> int | None:
    """The least length at which the whole interval lies above 95%, and no later one below."""
    least = None
    for length, found in reversed(by_length.items()):
        figure = found[reader]
        if figure is None or figure["value"] < _NEARLY_ALL:
            break
        if figure["low"] >= _NEARLY_ALL:
            least = int(length)
    return least


def variety(texts: Sequence[str]) -> dict[str, int] | None:
    return {"different": len(set(texts)), "of": len(texts)} if texts else None


def _at_length(trials: Sequence[dict[str, Any]], length: int) -> list[dict[str, bool | None]]:
    return [each["lengths"][str(length)] for each in trials if each["tokens"] >= length]


def by_group(trials: Sequence[dict[str, Any]], groups: Sequence[str | None]) -> dict[str, Any]:
    """For each task or language: the shares of whole answers, and of their first 200 tokens."""
    members = defaultdict(list)
    for each, group in zip(trials, groups, strict=True):
        if group:
            members[group].append(each)
    return {
        group: {
            "whole": shares([each["forms"][AS_WRITTEN] for each in some]),
            str(LEGAL_LENGTH): shares(_at_length(some, LEGAL_LENGTH)),
        }
        for group, some in sorted(members.items())
    }


def of_key(trials: Sequence[dict[str, Any]], statuses: Sequence[str]) -> dict[str, Any]:
    reached = {str(n): _at_length(trials, n) for n in LENGTHS}
    by_length = {n: shares(some) for n, some in reached.items() if len(some) >= _LEAST_ANSWERS}
    entropies = [each["entropy"] for each in trials if each["entropy"] is not None]
    return {
        "answers": len(trials),
        "server_said": dict(Counter(statuses)),
        "tokens": median([each["tokens"] for each in trials]),
        "entropy_nats_per_token": median(entropies) if entropies else None,
        "by_length": by_length,
        "length_for_95_percent": {
            name: _length_for_nearly_all(by_length, name) for name in READERS
        },
        "other_keys_match": shares([each for t in trials for each in t["other_keys"]]),
        "by_form": {
            form: shares([t["forms"][form] for t in trials]) for form in trials[0]["forms"]
        },
    }
