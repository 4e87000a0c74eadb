"""Whether a report is about the files at hand, and about how much of them."""

import contextlib
import io
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from wepa_serve.reading import ReadOptions, read
from wepa_serve.reports import inputs
from wepa_serve.reports.inputs import Named


@dataclass(frozen=True)
class Part:
    """A text that was taken from a file."""

    label: str  # what follows the file's name
    content: str | Sequence[int] | None  # None if it could not be read


@dataclass(frozen=True)
class Source:
    """A file, or a pasted text."""

    name: str
    sha256: str
    parts: Callable[[], Iterable[Part]]

    @classmethod
    def of(cls, name: str, content: bytes) -> "Source":
        def parts() -> Iterator[Part]:
            for each in read(name, io.BytesIO(content), ReadOptions()):
                yield Part(each.source.removeprefix(name), each.content)

        return cls(name, inputs.sha256(content), parts)


@dataclass(frozen=True)
class Coverage:
    names: Sequence[str]  # of the sources that the report is about
    text: str | None = None  # in which its spans lie, if that is at hand
    part: str = ""
    parts: int = 1  # in that file
    has_other_line_ends: bool = False


def _with_other_line_ends(text: str) -> list[str]:
    """What a text may have been before a clipboard or an editor changed its line ends."""
    plain = text.replace("\r\n", "\n")
    return [plain, plain.replace("\n", "\r\n")]


def _is_about(named: Named, content: str | Sequence[int] | None) -> bool:
    with contextlib.suppress(TypeError, ValueError):  # it is neither text nor token ids
        return content is not None and inputs.of_text(content)["sha256"] == named["sha256"]
    return False


def _of_part(named: Named, source: Source) -> Coverage | None:
    parts = list(source.parts())
    is_its_file = source.sha256 == named.get("file_sha256")
    count = max(len(parts), named.get("parts", 1)) if is_its_file else len(parts)
    for part in parts:
        text = part.content if isinstance(part.content, str) else None
        if _is_about(named, part.content):
            return Coverage([source.name], text, part.label, count)
        for other in _with_other_line_ends(text) if text else ():
            if _is_about(named, other):
                return Coverage([source.name], other, part.label, count, has_other_line_ends=True)
    if is_its_file:  # it was read with other flags, or by another release
        return Coverage([source.name], None, named["part"], count)
    return None


def _of_pool(named: Named, sources: Sequence[Source]) -> Coverage | None:
    hashes = {source.sha256 for source in sources}
    for source in sources:
        if source.sha256 == named.get("file_sha256"):
            return Coverage([source.name])
    texts = (part.content for source in sources for part in source.parts())
    matches = (
        named.get("files_sha256") == inputs.of_hashes(hashes)
        or named["sha256"] == inputs.of_hashes(source.sha256 for source in sources)
        or named["sha256"] == inputs.of_hashes(inputs.of_text(t)["sha256"] for t in texts if t)
    )
    return Coverage([source.name for source in sources]) if matches else None


def of(named: Named, sources: Sequence[Source]) -> Coverage | None:
    """What a report's `input` covers of the sources, or None if it is about something else."""
    if named["kind"] == "pool":
        return _of_pool(named, sources)
    for source in sources:
        if found := _of_part(named, source):
            return found
        if source.sha256 == named["sha256"]:  # the caller sent the whole file as a string
            return Coverage([source.name])
    return None


def as_token_ids(name: str, content: bytes) -> Source | None:
    """A file that holds a list of ids as JSON, in which spaces mean nothing."""
    with contextlib.suppress(ValueError, TypeError, RecursionError):
        ids: Any = json.loads(content)
        if isinstance(ids, list) and ids and all(isinstance(each, int) for each in ids):
            return Source(name, inputs.sha256(content), lambda: [Part("", ids)])
    return None
