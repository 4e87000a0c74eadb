"""Gathering tested documents into pools: one for all, or one for each value of a field."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

from wepa_serve.bulk.census import Census
from wepa_serve.bulk.results import DocumentResult
from wepa_serve.bulk.roster import Plan, Roster
from wepa_serve.reading import fingerprints
from wepa_serve.reading.fingerprints import Fingerprint
from wepa_vllm.internal import Member, Pool, PoolTooLarge


@dataclass
class Gathered:
    """The evidence of some texts."""

    pool: Pool = field(default_factory=Pool)
    problem: str | None = None
    has_prompt: bool = False
    # Each text's hash and its file; only for a report
    origins: list[tuple[str, Fingerprint]] = field(default_factory=list)

    def add(self, member: Member) -> None:
        if self.problem:
            return
        try:
            self.pool.add(member)
        except PoolTooLarge as error:
            self.problem = str(error)
            self.pool = Pool()

    def update(self, other: "Gathered") -> None:
        self.problem = self.problem or other.problem
        for member in other.pool.members:
            self.add(member)
        self.has_prompt |= other.has_prompt
        self.origins += other.origins


class Gatherer:
    """Keeps texts apart by group and field, since only the last file settles which are joined."""

    def __init__(self, by: str | None) -> None:
        self._by = by
        self._files: dict[Fingerprint | None, Census] = defaultdict(Census)
        self._gathered: dict[tuple[str, str], Gathered] = defaultdict(Gathered)

    def add(self, tested: DocumentResult) -> None:
        document = tested.document
        self._files[document.file].add(document)
        if tested.member is None or (self._by and not document.group_name):
            return
        gathered = self._gathered[document.group_name, document.field or ""]
        gathered.add(tested.member)
        gathered.has_prompt |= document.prompt is not None
        if document.file:
            gathered.origins.append((fingerprints.of_text(document.content), document.file))

    def roster(self) -> Roster:
        return Roster(self._by, self._files)

    def pools(self, roster: Roster) -> Iterator[tuple[Plan, Gathered]]:
        for plan in roster.plans():
            joined = Gathered()
            for name in plan.fields:
                joined.update(self._gathered[plan.group, name])
            yield plan, joined
