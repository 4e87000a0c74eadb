"""The files and texts that a report is verified against."""

import contextlib
import io
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from wepa_serve.reading import Document, ReadOptions, fingerprints, read
from wepa_serve.reading.fingerprints import Fingerprint
from wepa_vllm.internal.text import well_formed


@dataclass(frozen=True)
class Found:
    """A text that a source holds."""

    document: Document
    content: Any  # in the form that has the hash
    has_other_line_ends: bool = False


def _forms_of(document: Document) -> Iterator[Found]:
    """A text as `wepa detect` tests it, as the page does, and as before an editor or a clipboard
    changed its line ends."""
    yield Found(document, document.content)
    if shown := document.as_shown():
        yield Found(document, well_formed(shown))
        plain = document.content.replace("\r\n", "\n")
        for other in (plain, plain.replace("\n", "\r\n")):
            yield Found(document, other, has_other_line_ends=True)


@dataclass(frozen=True)
class Reading:
    """What a source holds when it is read in one way. Each document's source is its part."""

    documents: Sequence[Document]
    file_sha256: str

    @cached_property
    def readable(self) -> list[Document]:
        return [each for each in self.documents if each.content is not None]

    @property
    def problem(self) -> str:
        """Why nothing is readable."""
        return next((each.problem for each in self.documents if each.problem), "it holds no text")

    @property
    def is_one_text(self) -> bool:
        """Whether it holds one text, and nothing else that could be prose."""
        return len(self.documents) == 1 and not self.documents[0].skipped

    @cached_property
    def fingerprint(self) -> Fingerprint:
        return Fingerprint.of(self.file_sha256, self.documents)

    @cached_property
    def by_hash(self) -> dict[str, Found]:
        found: dict[str, Found] = {}
        for document in self.readable:
            for form in _forms_of(document):
                found.setdefault(fingerprints.of_text(form.content), form)
        return found

    @cached_property
    def ends(self) -> set[str]:
        """How each of its texts begins and ends."""
        return {end for each in self.readable for end in fingerprints.ends_of(each.content)}


def _token_ids(content: bytes) -> list[int] | None:
    with contextlib.suppress(ValueError, RecursionError):
        ids = json.loads(content)
        if isinstance(ids, list) and ids and all(isinstance(each, int) for each in ids):
            return ids
    return None


@dataclass(eq=False)
class Source:
    """A file, or a pasted text.

    The page sends a file's hash first, and its bytes only if the hash does not settle the matter.
    Until then the file seems empty, and whoever asks for its bytes makes it wanted.
    """

    name: str
    sha256: str
    content: bytes | None
    is_pasted: bool = False
    is_wanted: bool = False
    _readings: dict[ReadOptions, Reading] = field(default_factory=dict)

    @classmethod
    def of_file(cls, name: str, content: bytes) -> "Source":
        return cls(name, fingerprints.sha256(content), content)

    @classmethod
    def of_text(cls, name: str, text: str) -> "Source":
        content = well_formed(text).encode()
        return cls(name, fingerprints.sha256(content), content, is_pasted=True)

    def fetch(self) -> bytes:
        self.is_wanted = self.content is None
        return self.content or b""

    def reading(self, how: ReadOptions) -> Reading:
        if how not in self._readings:
            self._readings[how] = Reading(self._documents(how), self.sha256)
        return self._readings[how]

    def _documents(self, how: ReadOptions) -> list[Document]:
        content = self.fetch()
        if self.is_wanted:
            return []
        if ids := _token_ids(content):
            return [Document("", ids, skipped=())]
        if self.is_pasted:
            return [Document("", content.decode(), skipped=())]
        documents = read(self.name, io.BytesIO(content), how)
        return [replace(each, source=each.source.removeprefix(self.name)) for each in documents]
