"""Verifying reports against what is at hand. `wepa verify` and the page both show this."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from wepa_serve.reading import fingerprints
from wepa_serve.reports import coverage, pool_coverage, saved, signing, wording
from wepa_serve.reports.coverage import Coverage, Standing, Status
from wepa_serve.reports.sources import Source
from wepa_serve.reports.wording import Claims, Statement
from wepa_serve.wording import counted

_Judged = tuple[Claims, Coverage]


@dataclass(frozen=True)
class Input:
    name: str
    status: Status
    detail: str


@dataclass(frozen=True)
class Verification:
    is_verified: bool
    reason: str
    lacks_input: bool = False  # the signature is good, and nothing was given to compare with
    inputs: list[Input] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    statements: list[Statement] = field(default_factory=list)  # only if it is verified


def _coverage(claims: Claims, sources: Sequence[Source]) -> Coverage:
    named = claims["input"]
    return (pool_coverage if named["kind"] == "pool" else coverage).of(named, sources)


def _paperwork(reports: Sequence[Claims], content: bytes, given: Sequence[Source]) -> list[Source]:
    """The reports and keys among what was given, as when a folder holds them beside the texts."""
    on_record = set()
    for named in (claims["input"] for claims in reports):
        for entry in (named, *named.get("files", ()), *named.get("members", ())):
            on_record |= {entry.get("sha256"), entry.get("file_sha256")}
    own_hash = fingerprints.sha256(content)
    return [
        source
        for source in given
        if source.sha256 not in on_record
        and (source.sha256 == own_hash or saved.is_paperwork(source.fetch()))
    ]


def _best(standings: Sequence[Standing]) -> Standing:
    """A source's standing under several reports."""
    best = min(standings, key=lambda each: (list(Status).index(each.status), not each.passes))
    covering = [each for each in standings if each.status is Status.COVERED]
    if len(covering) > 1:
        return Standing(Status.COVERED, f"by {len(covering):,} of the reports")
    return best


def _statements(complete: Sequence[_Judged]) -> list[Statement]:
    """What each report says, matches first. Those that cover a file between them lack no part."""
    parts_by_file = defaultdict(set)
    for named in (claims["input"] for claims, _ in complete):
        if "part" in named:
            parts_by_file[named["file_sha256"]].add(named["part"])
    statements = []
    for claims, covered in complete:
        named = claims["input"]
        has_all_parts = len(parts_by_file[named.get("file_sha256")]) == named.get("parts")
        statements.append(wording.statement(claims, covered, has_all_parts))
    return sorted(statements, key=lambda each: each.outcome != "watermarked")


def _fault(judged: Sequence[_Judged], standings: Sequence[Standing]) -> str | None:
    """Why reports with good signatures are not verified, if they are not."""
    if failing := sum(not each.passes for each in standings):
        which = "what was given" if failing == len(standings) else "all that was given"
        return f"{'the report does' if len(judged) == 1 else 'the reports do'} not cover {which}"
    if not any(covered.is_complete for _, covered in judged):
        return "not all that was tested is here"
    return None


def _judge(reports: Sequence[Claims], sources: Sequence[Source], notes: list[str]) -> Verification:
    judged = [(claims, _coverage(claims, sources)) for claims in reports]
    complete = [each for each in judged if each[1].is_complete]
    by_source = zip(*(covered.standings for _, covered in complete or judged), strict=True)
    standings = list(map(_best, by_source))
    inputs = [
        Input(source.name, standing.status, standing.detail)
        for source, standing in zip(sources, standings, strict=True)
    ]
    remarks = list(notes)
    if len(judged) == 1 and not complete and judged[0][1].missing:
        remarks.append(f"Missing or changed: {judged[0][1].missing} of the pool.")
    if complete and (count := len(judged) - len(complete)):
        remarks.append(f"Not verified: {counted(count, 'other report')}, on what was not given.")
    if fault := _fault(judged, standings):
        reason = f"the signature is good, but {fault}."
        return Verification(False, reason, inputs=inputs, remarks=remarks)

    reason = "the signature is good, and the hash matches."
    if count := sum(each.is_excused for each in standings):
        reason += f" That leaves out {counted(count, 'file')}, which nobody tested."
    return Verification(
        True, reason, inputs=inputs, remarks=remarks, statements=_statements(complete)
    )


def verify(
    content: bytes, keys: Sequence[Ed25519PublicKey], given: Sequence[Source]
) -> Verification:
    """Check each report in `content`, and say how each source stands to them."""
    try:
        reports = [signing.verified(report, keys) for report in saved.reports_in(content)]
    except signing.BadReport as error:
        return Verification(False, f"{error}.")
    paperwork = _paperwork(reports, content, given)
    notes = [f"Passed over, as it is a report or a key: {each.name}" for each in paperwork]
    sources = [each for each in given if each not in paperwork] or saved.texts_in(content)
    if not sources:
        reason = "the signature is good, but the text or the file that it is about was not given."
        return Verification(False, reason, lacks_input=True, remarks=notes)
    return _judge(reports, sources, notes)
