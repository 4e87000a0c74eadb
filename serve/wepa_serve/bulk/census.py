"""Counting what a file holds, so that a pool can say what it leaves out."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from wepa_serve.reading import Document
from wepa_serve.reading.fields import DEFAULT_FIELD


@dataclass
class Tally:
    """The documents of one group. Both counters go by field, which is "" outside a record."""

    texts: Counter[str] = field(default_factory=Counter)
    partly_tested: Counter[str] = field(default_factory=Counter)
    unread: int = 0


@dataclass
class Census:
    groups: dict[str, Tally] = field(default_factory=dict)  # "" for the documents that have none
    beside_others: set[str] = field(default_factory=set)  # fields that share a table with another
    beside_text: set[str] = field(default_factory=set)  # those that share one with `text`

    def add(self, document: Document) -> None:
        tally = self.groups.setdefault(document.group_name, Tally())
        if document.problem:
            tally.unread += 1
            return
        name = document.field or ""
        tally.texts[name] += 1
        tally.partly_tested[name] += bool(document.skipped)
        if document.other_fields:
            self.beside_others.add(name)
        if DEFAULT_FIELD in document.other_fields:
            self.beside_text.add(name)

    def update(self, other: "Census") -> None:
        for group, theirs in other.groups.items():
            ours = self.groups.setdefault(group, Tally())
            ours.texts.update(theirs.texts)
            ours.partly_tested.update(theirs.partly_tested)
            ours.unread += theirs.unread
        self.beside_others |= other.beside_others
        self.beside_text |= other.beside_text

    def of(self, group: str) -> Tally:
        return self.groups.get(group) or Tally()

    @property
    def unread(self) -> int:
        return sum(tally.unread for tally in self.groups.values())

    def as_json(self) -> dict[str, Any]:
        return {
            "groups": {group: vars(tally) for group, tally in self.groups.items()},
            "beside_others": sorted(self.beside_others),
            "beside_text": sorted(self.beside_text),
        }
