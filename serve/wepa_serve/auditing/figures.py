"""From the trials of many answers to the figures of audit.json."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from wepa_serve.auditing.trials import AS_WRITTEN, LENGTHS, Found
from wepa_serve.measuring import by_prompt, intervals
from wepa_serve.measuring.intervals import Figure

READERS = {"alone": "text alone", "model": "with the model"}
NEARLY_ALL = 0.95
LEGAL_LENGTH = 200  # tokens; the EU's Code of Practice wants longer text marked
_LEAST_ANSWERS = 5  # that must reach a length for it to be shown

Shares = dict[str, Figure | None]  # by reader


@dataclass(frozen=True)
class Result:
    """The trials of one answer."""

    prompt: str  # the same for answers that share one
    trials: dict[str, Any]


def shares(results: Sequence[Result], pick: Callable[[dict[str, Any]], Found | None]) -> Shares:
    """The share that is found in the trial that `pick` takes, among the answers that had it."""
    picked = [(each.prompt, found) for each in results if (found := pick(each.trials))]
    figures: Shares = {}
    for reader in READERS:
        known = [(prompt, found[reader]) for prompt, found in picked if found[reader] is not None]
        figures[reader] = by_prompt.share([(p, bool(hit)) for p, hit in known]) if known else None
    return figures


def _in_form(results: Sequence[Result], form: str) -> Shares:
    return shares(results, lambda trials: trials["forms"].get(form))


def _at_length(results: Sequence[Result], length: int) -> Shares:
    return shares(results, lambda trials: trials["lengths"].get(str(length)))


def _reaching(results: Sequence[Result], length: int) -> list[Result]:
    return [each for each in results if each.trials["tokens"] >= length]


def _under_other_keys(results: Sequence[Result]) -> Shares:
    """No two of these tests have one key, so they are independent whatever the prompts."""
    tests = [found for each in results for found in each.trials["other_keys"]]
    known = {name: [each[name] for each in tests if each[name] is not None] for name in READERS}
    return {name: intervals.share(hits) if hits else None for name, hits in known.items()}


def _length_for_nearly_all(by_length: dict[str, Shares], reader: str) -> int | None:
    """The least length at which the whole interval lies above 95%, and no later one below."""
    least = None
    for length, found in reversed(by_length.items()):
        figure = found[reader]
        if figure is None or figure["value"] < NEARLY_ALL:
            break
        if figure["low"] >= NEARLY_ALL:
            least = int(length)
    return least


def reader_of(keys: Sequence[dict[str, Any]]) -> str:
    """The reader by which an audit is judged: the model, if it read every answer."""
    whole = [key["by_form"][AS_WRITTEN] for key in keys]
    read_all = all(each["model"] and each["model"]["n"] == each["alone"]["n"] for each in whole)
    return "model" if read_all else "alone"


def variety(texts: Sequence[str]) -> dict[str, int] | None:
    return {"different": len(set(texts)), "of": len(texts)} if texts else None


def by_group(results: Sequence[Result], groups: Sequence[str | None]) -> dict[str, Any]:
    """For each group, such as a task: the shares of whole answers and of their first 200 tokens."""
    members = defaultdict(list)
    for each, group in zip(results, groups, strict=True):
        if group:
            members[group].append(each)
    return {
        group: {
            "whole": _in_form(some, AS_WRITTEN),
            str(LEGAL_LENGTH): _at_length(some, LEGAL_LENGTH),
        }
        for group, some in sorted(members.items())
    }


def _median(results: Sequence[Result], name: str) -> Figure | None:
    known = [(e.prompt, e.trials[name]) for e in results if e.trials[name] is not None]
    return by_prompt.median(known) if known else None


def of_key(results: Sequence[Result], statuses: Sequence[str]) -> dict[str, Any]:
    lengths = [n for n in LENGTHS if len(_reaching(results, n)) >= _LEAST_ANSWERS]
    by_length = {str(n): _at_length(results, n) for n in lengths}
    forms = dict.fromkeys(form for each in results for form in each.trials["forms"])
    return {
        "answers": len(results),
        "server_said": dict(Counter(statuses)),
        "tokens": _median(results, "tokens"),
        "entropy_nats_per_token": _median(results, "entropy"),
        "long_answers": _in_form(_reaching(results, LEGAL_LENGTH), AS_WRITTEN),
        "by_length": by_length,
        "length_for_95_percent": {
            name: _length_for_nearly_all(by_length, name) for name in READERS
        },
        "other_keys_match": _under_other_keys(results),
        "by_form": {form: _in_form(results, form) for form in forms},
    }
