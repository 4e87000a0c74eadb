"""Gathering tested documents into pools: one for all, or one for each value of a field."""

import json
from dataclasses import dataclass, field
from typing import Any

from wepa_serve.bulk.results import DocumentResult
from wepa_serve.reports import inputs
from wepa_vllm import Detection
from wepa_vllm.internal import Control, Note, Options, Pipeline, Pool, PoolTooLarge, with_notes


@dataclass
class Group:
    value: Any  # of the field
    pool: Pool = field(default_factory=Pool)
    problem: str | None = None
    incomplete: int = 0  # documents that were unreadable, or of which something was not tested
    has_prompt: bool = False
    text_hashes: list[str] = field(default_factory=list)  # these two only for a report
    file_hashes: set[str] = field(default_factory=set)

    def add(self, tested: DocumentResult) -> None:
        document = tested.document
        self.incomplete += bool(document.problem or document.skipped)
        if document.file_sha256:
            self.file_hashes.add(document.file_sha256)
        if tested.member is None or self.problem:
            return
        try:
            self.pool.add(tested.member)
        except PoolTooLarge as error:
            self.problem = str(error)
            self.pool = Pool()
        self.has_prompt |= document.prompt is not None
        if document.file_sha256:
            self.text_hashes.append(inputs.of_text(document.content)["sha256"])

    def test(self, pipeline: Pipeline, options: Options, control: Control) -> Detection:
        result = pipeline.test_pool(self.pool, options, control)
        left_out = (
            f"not tested: all or part of {self.incomplete:,} of its texts (see their results)"
        )
        return with_notes(result, [Note("not_tested", left_out)] if self.incomplete else [])


class Groups:
    def __init__(self, by: str | None) -> None:
        self.by = by
        self.without_field = 0  # tested documents that are in no pool
        self._groups: dict[str, Group] = {}

    def add(self, tested: DocumentResult) -> None:
        value = tested.document.group
        if self.by and value in (None, ""):
            self.without_field += tested.member is not None
            return
        # The number 7 in one file and the string "7" in another are one author.
        name = value if isinstance(value, str) else json.dumps(value, sort_keys=True, default=str)
        if name not in self._groups:
            self._groups[name] = Group(name if self.by else None)
        self._groups[name].add(tested)

    def all(self) -> list[Group]:
        return [group for group in self._groups.values() if group.pool.members or group.problem]
