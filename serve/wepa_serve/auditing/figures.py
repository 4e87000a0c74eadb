"""From the trials of many answers to the figures of audit.json."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from wepa_serve.auditing.trials import LENGTHS
from wepa_serve.measuring.intervals import Figure, median, share

READERS = {"alone": "text alone", "model": "with the model"}
_LEAST_ANSWERS = 5  # that must reach a length for it to be shown
_NEARLY_ALL = 0.95

Shares = dict[str, Figure | None]  # by reader


def shares(results: Sequence[dict[str, bool | None]]) -> Shares:
    known = {name: [each[name] for each in results if each[name] is not None] for name in READERS}
    return {name: share(list(map(bool, hits))) if hits else None for name, hits in known.items()}


def _length_for_nearly_all(by_length: dict[str, Shares], reader: str) -> int | None:
    """The least length from which on nearly all are found, if any was reached."""
    least = None
    for length, found in reversed(by_length.items()):
        figure = found[reader]
        if figure is None or figure["value"] < _NEARLY_ALL:
            break
        least = int(length)
    return least


def variety(texts: Sequence[str]) -> dict[str, int] | None:
    return {"different": len(set(texts)), "of": len(texts)} if texts else None


def of_key(trials: Sequence[dict[str, Any]], statuses: Sequence[str]) -> dict[str, Any]:
    reached = {str(n): [t["lengths"][str(n)] for t in trials if t["tokens"] >= n] for n in LENGTHS}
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
        "by_form": {
            form: shares([t["forms"][form] for t in trials]) for form in trials[0]["forms"]
        },
    }
