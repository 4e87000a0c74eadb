"""What reading gives, and how it is asked for."""

import contextlib
import importlib
import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import IO, Any, TypeAlias

from wepa_serve.reading.fingerprints import Fingerprint
from wepa_vllm.internal import Chat, Note, Prompt, joined
from wepa_vllm.internal.text import Spelling, markup, well_formed

MAX_CHARACTERS = 2**23  # in one text; tokenizing takes over a hundred bytes for each
TOO_LONG = f"it has over {MAX_CHARACTERS:,} characters; split it"
_EXTRACTED = "characters are counted in the text taken from the file"
_PROSE_CHARACTERS = 30
_UNSPACED_CHARACTERS = 15  # in a script that needs no spaces
_FIRST_UNSPACED = "\u0e00"  # Thai; Chinese and Japanese come later


class Unreadable(Exception):
    """Its message completes "file: ...", and never quotes the file's text."""


def is_prose(text: str) -> bool:
    """Whether a string may be running text, and is not just a name, a number or an address."""
    if len(text) >= _PROSE_CHARACTERS and len(text.split(maxsplit=3)) > 3:
        return True
    if text.isascii():
        return False
    unspaced = sum(c >= _FIRST_UNSPACED and c.isalpha() for c in text[:1000])
    return unspaced >= _UNSPACED_CHARACTERS


@dataclass(frozen=True)
class ReadOptions:
    format: str | None = None  # by default, from the file's first bytes and its name
    encoding: str | None = None
    field: str | None = None
    id_field: str | None = None
    header: int | None = None  # the number of a table's row of names; 0 for none
    field_is_optional: bool = False  # a file may then lack `field` or `id_field`, with no remark
    group_field: str | None = None  # by which texts are pooled
    needs_text: bool = False  # a row with none is then a problem, and is not passed over

    @property
    def carried_fields(self) -> list[str]:
        """The fields that go with a text into its result."""
        return [path for path in (self.id_field, self.group_field) if path]


@dataclass(frozen=True)
class Skipped:
    """A part of a file that may hold prose, and is not tested."""

    what: str
    remedy: str  # how to have it tested
    is_damage: bool = False

    def __str__(self) -> str:
        return f"not tested: {self.what} ({self.remedy})"


def pictures(count: int) -> list[Skipped]:
    return [Skipped(f"{count} picture{'s' * (count > 1)}", "run OCR first")] if count else []


@dataclass(frozen=True)
class Document:
    """One text. `skipped` has no default, so that a reader must say what it left out."""

    source: str
    content: Any  # a string, or whatever list a field held
    skipped: Sequence[Skipped]
    remarks: Sequence[str] = ()  # such as what was guessed
    problem: str | None = None  # why there is no content
    id: Any = None
    group: Any = None
    prompt: Prompt | None = None
    field: str | None = None  # of its record, from which it was taken
    other_fields: tuple[str, ...] = ()  # that hold texts in its table; only with a `group_field`
    file: Fingerprint | None = None  # if it was asked for
    part: str = ""  # with that: what follows the file's name in `source`
    is_html: bool = False  # detection takes the source, so that spans point into the file

    @classmethod
    def unreadable(cls, source: str, problem: str) -> "Document":
        return cls(source, None, (), problem=problem)

    @classmethod
    def extracted(
        cls, source: str, parts: Iterable[str], skipped: Sequence[Skipped], joint: str = "\n\n"
    ) -> "Document":
        """A text that is put together from parts of a file."""
        kept = []
        size = 0
        for part in filter(str.strip, parts):
            kept.append(part)
            size += len(part) + len(joint)
            if size > MAX_CHARACTERS:
                raise Unreadable(TOO_LONG)
        return cls(source, joint.join(kept).strip(), skipped, [_EXTRACTED])

    @property
    def group_name(self) -> str:
        """The group as a string, which is empty if it has none. So 7 and "7" are one author."""
        if isinstance(self.group, str):
            return well_formed(self.group) if self.group.strip() else ""
        return "" if self.group is None else json.dumps(self.group, sort_keys=True, default=str)

    @property
    def notes(self) -> list[Note]:
        skipped = [Note("not_tested", str(each)) for each in self.skipped]
        return skipped + [Note("reading", remark) for remark in self.remarks]

    @property
    def note(self) -> str | None:
        return joined(self.notes)

    def as_shown(self) -> str | None:
        """The text as a person should see it, without HTML's markup."""
        if not isinstance(self.content, str):
            return None
        change = markup.html_source(self.content, len) if self.is_html else None
        return Spelling.sent(self.content).after(change).text if change else self.content

    @property
    def question(self) -> str | None:
        last = self.prompt.messages[-1].get("content") if isinstance(self.prompt, Chat) else None
        return last if isinstance(last, str) else None


@dataclass(frozen=True)
class Record:
    """A row of a table, or a JSON value."""

    source: str
    value: Any
    skipped: Sequence[Skipped]
    remarks: Sequence[str] = ()
    problem: str | None = None
    whole: str | None = None  # to test in place of the fields, if they cannot be told apart

    @classmethod
    def unreadable(cls, source: str, problem: str) -> "Record":
        return cls(source, None, (), problem=problem)


@dataclass(frozen=True)
class Records:
    """Records that likely have their text in the same fields."""

    source: str
    records: Iterator[Record]
    may_lack_text: bool = False  # as one sheet among several may


@dataclass(frozen=True)
class InnerFile:
    """A member of an archive, an attachment, or a message in a mailbox."""

    source: str
    content: IO[bytes]
    format: str | None = None
    encoding: str | None = None


Part: TypeAlias = Document | Records | InnerFile


def library(module: str, package: str) -> ModuleType:
    """Import a library of the `files` extra, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise Unreadable(f"reading it needs {package}: pip install '{package}'") from None


@contextlib.contextmanager
def salvaging(what: str, skipped: list[Skipped]) -> Iterator[None]:
    """Let a library fail on one part of a file. That part is named, and the others are read."""
    try:
        yield
    except Exception as error:  # a parser may raise anything
        is_a_limit = isinstance(error, MemoryError) or type(error).__name__ == "LimitReachedError"
        if is_a_limit or isinstance(error, Unreadable):
            raise
        skipped.append(
            Skipped(f"{what}, which could not be read", "open it and save it again", True)
        )
