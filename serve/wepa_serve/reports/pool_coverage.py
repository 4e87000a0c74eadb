"""Whether a pool's report covers each of the files at hand, and whether any is missing."""

from collections.abc import Iterator, Sequence

from wepa_serve.reading import ReadOptions, fingerprints
from wepa_serve.reports import inputs
from wepa_serve.reports.coverage import SAVED_AGAIN, Coverage, Standing, Status, unmatched
from wepa_serve.reports.inputs import Named
from wepa_serve.reports.sources import Source
from wepa_serve.wording import counted

_COVERED = Standing(Status.COVERED, "")
_EMPTY = fingerprints.sha256(b"")
_FEW_SOURCES = 200  # among so many, an old report is tried with each one left out


def _by_entry(named: Named, entry: Named, is_saved_again: bool) -> Standing:
    """The standing of a file that is on the report's record."""
    unread = entry.get("unread", 0)
    if not entry["tested"] and unread >= entry["parts"]:
        detail = "the signer could not read it, so the report says nothing of it"
        return Standing(Status.NOT_READ, detail, is_excused=True)
    if not entry["tested"] and entry.get("left_out"):
        return Standing(Status.NOT_COVERED, "the caller left its texts out of the pool")
    if not entry["tested"] and entry.get("ungrouped", 0) + unread >= entry["parts"]:
        return Standing(Status.NOT_COVERED, f"it has no {named['pooled_by']}, and is in no pool")

    details = []
    if not entry["tested"]:
        details.append("it was read, and has no text for this pool")
    elif entry["tested"] < entry["parts"]:
        details.append(f"{entry['tested']:,} of its {entry['parts']:,} texts")
    if unread:
        details.append(f"{unread:,} could not be read")
    if ungrouped := entry.get("ungrouped"):
        details.append(f"{ungrouped:,} had no {named['pooled_by']}")
    if is_saved_again:
        details.append(SAVED_AGAIN)
    return Standing(Status.COVERED, "; ".join(details))


def _of_files(named: Named, sources: Sequence[Source]) -> Coverage:
    """For a report with a record of the files that its signer read."""
    entries = named["files"]
    by_bytes = {entry["file_sha256"]: entry for entry in entries}
    by_content = {entry["content_sha256"]: entry for entry in entries if entry["content_sha256"]}
    ends = {end for entry in entries for end in entry["ends"]}
    how = inputs.read_options(named)
    standings = []
    names = []
    at_hand = set()
    for source in sources:
        entry = by_bytes.get(source.sha256)
        entry = entry or by_content.get(source.reading(how).fingerprint.content_sha256)
        if entry is None:
            standings.append(_stranger(source, how, ends))
            continue
        standings.append(_by_entry(named, entry, source.sha256 != entry["file_sha256"]))
        at_hand.add(entry["content_sha256"])
        if entry["tested"]:
            names.append(source.name)
    # An empty file is not missed: it may be the one that the results were then written to.
    needed = {e["content_sha256"] for e in entries if e["tested"] and e["file_sha256"] != _EMPTY}
    missing = len(needed - at_hand)
    return Coverage(standings, not missing, names=names, missing=counted(missing, "file"))


def _stranger(source: Source, how: ReadOptions, ends_on_record: set[str]) -> Standing:
    reading = source.reading(how)
    if not reading.documents:  # the signer passed over it too, as it has no part at all
        return Standing(Status.NOT_READ, reading.problem, is_excused=True)
    return unmatched(reading, ends_on_record)


def _of_members(named: Named, sources: Sequence[Source]) -> Coverage:
    """For a report with a record of the texts that its caller sent."""
    wanted = {member["sha256"] for member in named["members"]}
    ends = {end for member in named["members"] for end in member["ends"]}
    standings = []
    at_hand = set()
    for source in sources:
        if source.sha256 in wanted:
            standings.append(_COVERED)
            at_hand.add(source.sha256)
            continue
        reading = source.reading(ReadOptions())
        held = wanted & reading.by_hash.keys()
        at_hand |= held
        pooled = {fingerprints.of_text(reading.by_hash[each].document.content) for each in held}
        tested = sum(fingerprints.of_text(each.content) in pooled for each in reading.readable)
        if not tested:
            standings.append(_stranger(source, ReadOptions(), ends))
        elif tested < len(reading.documents):
            detail = f"only {tested:,} of its {len(reading.documents):,} texts were tested"
            standings.append(Standing(Status.CHANGED, detail))
        elif any(each.skipped for each in reading.documents):
            standings.append(Standing(Status.COVERED, "but not its pictures or other fields"))
        else:
            standings.append(_COVERED)
    names = [source.name for source, each in zip(sources, standings, strict=True) if each.passes]
    missing = len(wanted - at_hand)
    return Coverage(standings, not missing, names=names, missing=counted(missing, "text"))


def _gives_the_hash(named: Named, some: Sequence[Source]) -> bool:
    """Whether these are the pool's texts, each in a file or several in one."""
    if named["sha256"] == fingerprints.of_hashes(source.sha256 for source in some):
        return True
    documents = (each for source in some for each in source.reading(ReadOptions()).readable)
    hashes = (fingerprints.of_text(each.content) for each in documents if each.content)
    return named["sha256"] == fingerprints.of_hashes(hashes)


def _are_its_bare_texts(named: Named, sources: Sequence[Source]) -> bool:
    """Whether each source is one of the pool's texts, saved without its file."""
    if len(sources) != named["texts"]:
        return False
    readings = [source.reading(inputs.read_options(named)) for source in sources]
    are_bare = all(each.is_one_text and not each.documents[0].group_name for each in readings)
    return are_bare and _gives_the_hash(named, sources)


def _has_group(named: Named, source: Source) -> bool:
    documents = source.reading(inputs.read_options(named)).documents
    return any(each.group_name == named.get("group") for each in documents)


def _likely_subsets(named: Named, sources: Sequence[Source]) -> Iterator[Sequence[Source]]:
    yield [source for source in sources if source.sha256 == named.get("file_sha256")]
    yield sources
    yield [source for source in sources if _has_group(named, source)]
    yield [source for source in sources if source.reading(ReadOptions()).readable]
    for left_out in sources if len(sources) <= _FEW_SOURCES else ():
        yield [source for source in sources if source is not left_out]


def _old_pools_sources(named: Named, sources: Sequence[Source]) -> Sequence[Source]:
    for some in filter(None, _likely_subsets(named, sources)):
        hashes = {source.sha256 for source in some}
        is_one_file = hashes == {named.get("file_sha256")}
        if is_one_file or fingerprints.of_hashes(hashes) == named.get("files_sha256"):
            return some
    subsets = filter(None, _likely_subsets(named, sources))
    return next((some for some in subsets if _gives_the_hash(named, some)), [])


def _of_old_pool(named: Named, sources: Sequence[Source]) -> Coverage:
    """For a report of release 0.2.0, which has one hash for all its files."""
    own = _old_pools_sources(named, sources)
    how = inputs.read_options(named)
    # Its signer may have read the files with flags that it did not record.
    reads_alike = any(source.reading(how).readable for source in own)
    # These kinds of pool left unreadable files out of their hash.
    may_lack_unread = bool(named.get("pooled_by")) or "parts_left_out" in named
    standings = []
    names = []
    for source in sources:
        reading = source.reading(how)
        is_own = source in own
        if not reading.readable and (reads_alike or not is_own):
            is_excused = is_own or may_lack_unread or not reading.documents
            standings.append(Standing(Status.NOT_READ, reading.problem, is_excused))
        elif is_own:
            standings.append(_COVERED)
            names.append(source.name)
        elif not own:
            detail = "this report has one hash for all its files, and these do not give it"
            standings.append(Standing(Status.NOT_COVERED, detail))
        elif all(each.group_name not in ("", named.get("group")) for each in reading.readable):
            standings.append(Standing(Status.COVERED, "it has no text for this pool"))
        else:
            standings.append(Standing(Status.NOT_COVERED, "it is not what was tested"))
    return Coverage(standings, bool(own), names=names)


def of(named: Named, sources: Sequence[Source]) -> Coverage:
    """Judge each source by the `input` of a pool's report."""
    if "members" in named:
        return _of_members(named, sources)
    if "files" not in named:
        return _of_old_pool(named, sources)
    coverage = _of_files(named, sources)
    if not coverage.is_complete and _are_its_bare_texts(named, sources):
        return Coverage([_COVERED] * len(sources), True, names=[each.name for each in sources])
    return coverage
