"""Whether a report on one text covers each of the files at hand. `pool_coverage` does pools."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

from wepa_serve.reading import ReadOptions, fingerprints, places
from wepa_serve.reports import inputs
from wepa_serve.reports.inputs import Named
from wepa_serve.reports.sources import Found, Reading, Source


class Status(StrEnum):
    COVERED = "covered"
    NOT_READ = "not read"
    CHANGED = "changed"
    NOT_COVERED = "not covered"


@dataclass(frozen=True)
class Standing:
    """What a report has to do with one source."""

    status: Status
    detail: str
    is_excused: bool = False  # it is not read, and the report itself says so

    @property
    def passes(self) -> bool:
        return self.status is Status.COVERED or self.is_excused


@dataclass(frozen=True)
class Place:
    """Where in a source the text of a report stands."""

    name: str
    part: str = ""
    parts: int = 1
    text: str | None = None  # in which the report's spans lie, if that is at hand
    has_other_line_ends: bool = False
    has_untested_parts: bool = False

    @property
    def part_in_words(self) -> str:
        return places.in_words(self.name, self.part) or "its main text"


@dataclass(frozen=True)
class Coverage:
    standings: Sequence[Standing]  # one for each source
    is_complete: bool  # all that the report tested is among the sources
    place: Place | None = None  # of a single text
    names: Sequence[str] = ()  # of the sources that hold a pool's texts
    missing: str = ""  # what a pool lacks, such as "2 files"


SAVED_AGAIN = "it was saved again, and holds the same text"


def unmatched(reading: Reading, ends_on_record: set[str]) -> Standing:
    """The standing of a source that is nothing on a report's record."""
    if not reading.readable:
        return Standing(Status.NOT_READ, reading.problem)
    if reading.ends & ends_on_record:
        return Standing(Status.CHANGED, "it begins or ends like what was tested, but differs")
    return Standing(Status.NOT_COVERED, "it is not what was tested")


def _covered(place: Place, remark: str = "") -> tuple[Standing, Place]:
    details = [f"only {place.part_in_words}" if place.parts > 1 else "", remark]
    if place.has_other_line_ends:
        details.append("apart from its line ends")
    return Standing(Status.COVERED, "; ".join(filter(None, details))), place


def _place(source: Source, reading: Reading, found: Found) -> Place:
    return Place(
        source.name,
        found.document.source,
        len(reading.documents),
        found.content if isinstance(found.content, str) else None,
        found.has_other_line_ends,
        bool(found.document.skipped),
    )


def _lacks_only_a_line_end(named: Named, reading: Reading) -> bool:
    texts = (each.content for each in reading.readable if isinstance(each.content, str))
    trimmed = (fingerprints.of_text(text.rstrip("\r\n")) for text in texts)
    return reading.is_one_text and named["sha256"] in trimmed


def _judge(named: Named, source: Source) -> tuple[Standing, Place | None]:
    reading = source.reading(inputs.read_options(named))
    found = reading.by_hash.get(named["sha256"])
    if source.sha256 == named.get("file_sha256"):
        # Another release may take other texts from it, so the hash of the file is enough.
        text = found.content if found and isinstance(found.content, str) else None
        parts = named.get("parts", len(reading.documents))
        return _covered(Place(source.name, named["part"], parts, text))
    if source.sha256 == named["sha256"]:  # the whole file is the text, whatever its name says
        text = source.fetch().decode(errors="replace") if named["kind"] == "text" else None
        return _covered(Place(source.name, text=text))

    (record,) = named.get("files", [None])
    if found and record and reading.fingerprint.content_sha256 == record["content_sha256"]:
        return _covered(_place(source, reading, found), SAVED_AGAIN)
    if not found:  # the text may have been saved by itself, in another format than its file
        reading = source.reading(ReadOptions())
        found = reading.by_hash.get(named["sha256"])
    if found and (reading.is_one_text or not record):
        return _covered(_place(source, reading, found))
    if found:
        detail = "it holds the text that was tested, but the rest of it is not as it was"
        return Standing(Status.CHANGED, detail), None
    if _lacks_only_a_line_end(named, reading):
        return Standing(Status.CHANGED, "it would match without its last line end"), None
    return unmatched(reading, {*named.get("ends", ()), *(record["ends"] if record else ())}), None


def of(named: Named, sources: Sequence[Source]) -> Coverage:
    """Judge each source by a report's `input`."""
    judged = [_judge(named, source) for source in sources]
    place = next((place for _, place in judged if place), None)
    return Coverage([standing for standing, _ in judged], place is not None, place)
