"""A report's `input`: its record of what was given, what was tested and what was not."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from wepa_serve.bulk.roster import Plan, Roster
from wepa_serve.reading import Document, ReadOptions, fingerprints
from wepa_serve.reading.fingerprints import Fingerprint

Named = dict[str, Any]
# The options that decide what a file holds
_READING = ("format", "encoding", "field", "header", "group_field")


def of_text(content: str | Sequence[int]) -> Named:
    return {
        "kind": "text" if isinstance(content, str) else "token_ids",
        "sha256": fingerprints.of_text(content),
        "length": len(content),
        "ends": fingerprints.ends_of(content),
    }


def reading_of(how: ReadOptions) -> Named:
    chosen = {name: getattr(how, name) for name in _READING}
    return {name: value for name, value in chosen.items() if value is not None}


def read_options(named: Named) -> ReadOptions:
    """How to read a file so that it gives the texts that the signer took from it."""
    reading = named.get("reading", {"group_field": named.get("pooled_by")})
    chosen = {name: reading.get(name) for name in _READING}
    return ReadOptions(**chosen, field_is_optional=True)


def _of_file(file: Fingerprint, tested: int) -> Named:
    return {
        "file_sha256": file.file_sha256,
        "content_sha256": file.content_sha256,
        "ends": list(file.ends),
        "parts": file.parts,
        "tested": tested,
    }


def place_in_file(document: Document, how: ReadOptions) -> Named:
    """Only for a file that the signer has read itself."""
    assert document.file is not None
    return {
        "file_sha256": document.file.file_sha256,
        "part": document.part,
        "parts": document.file.parts,
        "has_untested_parts": bool(document.skipped),
        "files": [_of_file(document.file, tested=1)],
        "reading": reading_of(how),
    }


def _of_pool(text_hashes: Sequence[str]) -> Named:
    return {
        "kind": "pool",
        "sha256": fingerprints.of_hashes(text_hashes),
        "texts": len(text_hashes),
    }


def of_pooled_texts(contents: Sequence[str | Sequence[int]]) -> Named:
    """A pool of texts that the caller sent as they are."""
    members = [{"sha256": e["sha256"], "ends": e["ends"]} for e in map(of_text, contents)]
    return _of_pool([member["sha256"] for member in members]) | {"members": members}


def _files_of_pool(roster: Roster, plan: Plan, tested: Counter[Fingerprint]) -> list[Named]:
    entries = []
    for file, census in roster.files.items():
        if file is None:  # it could not be opened, and only the result's notes count it
            continue
        due = sum(census.of(plan.group).texts[name] for name in plan.fields)
        untested = {
            "unread": census.unread,
            "ungrouped": census.of("").texts.total() if roster.by else 0,
            "left_out": due - tested[file],
        }
        counts = {name: count for name, count in untested.items() if count}
        entries.append(_of_file(file, tested[file]) | counts)
    return entries


def of_pooled_files(
    roster: Roster, plan: Plan, origins: Sequence[tuple[str, Fingerprint]], reading: Named
) -> Named:
    """A pool of texts from files that the signer read. `origins` has each one's hash and file."""
    files = _files_of_pool(roster, plan, Counter(file for _, file in origins))
    named = _of_pool([text_hash for text_hash, _ in origins]) | {
        "pooled_by": roster.by,
        "group": plan.group if roster.by else None,
        "fields": plan.named_fields,
        "files": files,
        "reading": reading,
        "parts_left_out": sum(entry.get("left_out", 0) for entry in files),
        "has_untested_parts": roster.has_untested_parts(plan),
    }
    with_group = {
        file.file_sha256
        for file, census in roster.files.items()
        if file and plan.group in census.groups
    }
    if len(with_group) == 1:
        return named | {"file_sha256": with_group.pop()}
    return named | {"files_sha256": fingerprints.of_hashes(with_group)}
