"""Which pools some files make, and what each leaves out. `wepa detect` and the page both ask here.

A record may hold several texts, and not all need be its author's: a reply often carries the post
that it answers. So when texts are pooled by a field such as `author`, fields that stand side by
side are never joined. If one of them is `text`, only it is pooled. Otherwise each has its own pool.
"""

import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

from wepa_serve.bulk.census import Census
from wepa_serve.reading import paths
from wepa_serve.reading.fields import DEFAULT_FIELD
from wepa_serve.reading.fingerprints import Fingerprint
from wepa_serve.wording import counted
from wepa_vllm import Detection
from wepa_vllm.internal import Note, with_notes

_MAY_BE_QUOTED = Note("may_be_quoted", "a person who quotes a model's text also gives a match")


@dataclass(frozen=True)
class Plan:
    """One pool: the texts of a group that stand in some fields."""

    group: str  # "" if all texts are pooled together
    fields: tuple[str, ...]  # "" stands for texts outside a record

    @property
    def named_fields(self) -> list[str]:
        return [name for name in self.fields if name]


def _folded(group: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", group).casefold().split())


class Roster:
    def __init__(self, by: str | None, files: Mapping[Fingerprint | None, Census]) -> None:
        """`files` has None for what has no fingerprint, as when no report is wanted."""
        self.by = by
        self.files = files
        self._all = Census()
        for census in files.values():
            self._all.update(census)

    @property
    def without_group(self) -> int:
        """Texts that were read, and are in no pool since they lack the field to pool by."""
        return self._all.of("").texts.total() if self.by else 0

    @property
    def unpooled_fields(self) -> list[str]:
        return sorted(self._all.beside_text)

    def plans_of(self, group: str) -> list[Plan]:
        fields = [name for name in self._all.of(group).texts if name not in self._all.beside_text]
        apart = [n for n in fields if n in self._all.beside_others and n != DEFAULT_FIELD]
        joined = tuple(sorted(name for name in fields if name not in apart))
        plans = [Plan(group, joined)] if joined else []
        return plans + [Plan(group, (name,)) for name in apart]

    def plans(self) -> list[Plan]:
        groups = (group for group in self._all.groups if group or not self.by)
        return [plan for group in groups for plan in self.plans_of(group)]

    def has_untested_parts(self, plan: Plan) -> bool:
        return any(self._on_untested(plan))

    def noted(self, plan: Plan, result: Detection) -> Detection:
        """A pool's result, with notes on what it was taken from and what it leaves out."""
        notes = [_MAY_BE_QUOTED] if result.watermarked else []
        if plan.named_fields:
            notes.append(Note("reading", f"pooled fields: {paths.listed(plan.named_fields)}"))
        notes += (Note("not_tested", f"not tested: {what}") for what in self._on_untested(plan))
        notes += (Note("not_pooled", f"not in this pool: {w}") for w in self._on_unpooled(plan))
        if others := self._spellings[_folded(plan.group)] - 1:
            alike = (
                f"not in this pool: the texts of {counted(others, 'other value')} of {self.by}, "
                "which differ from this one only in letter case or spaces"
            )
            notes.append(Note("similar_groups", alike))
        return with_notes(result, notes)

    @cached_property
    def _spellings(self) -> Counter[str]:
        return Counter(map(_folded, self._all.groups))

    def _on_untested(self, plan: Plan) -> Iterator[str]:
        tally = self._all.of(plan.group)
        if count := tally.unread + sum(tally.partly_tested[name] for name in plan.fields):
            yield f"all or part of {count:,} of its texts (see their results)"
        if self.by and (count := self._all.of("").unread):
            what = counted(count, "row or file", "rows or files")
            yield f"{what} that could not be read, and may have the same {self.by}"

    def _on_unpooled(self, plan: Plan) -> Iterator[str]:
        if self.without_group:
            yield f"{counted(self.without_group, 'text')} with no {self.by}"
        if others := [name for name in self._all.of(plan.group).texts if name not in plan.fields]:
            names = paths.listed(name or DEFAULT_FIELD for name in others)
            yield f"the texts in {names}, which may be someone else's words"
