"""Hashes by which a text or a file is known again. Signed reports hold them, so they never change.

docs/reports.md defines each.
"""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from wepa_serve.reading.document import Document

_END_CHARACTERS = 80
_END_DIGITS = 8  # enough to call a text changed, and never used to call it the same


def sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def of_hashes(hashes: Iterable[str]) -> str:
    """One hash for several, in whatever order they come."""
    return sha256("".join(f"{each}\n" for each in sorted(hashes)).encode())


def of_text(content: Any) -> str:
    """A text is hashed as UTF-8, and token ids as JSON with no spaces."""
    if not isinstance(content, str):
        content = json.dumps(list(content), separators=(",", ":"), default=str)
    return sha256(content.encode(errors="surrogatepass"))


def ends_of(content: Any) -> list[str]:
    """Short hashes of how a text begins and how it ends. Token ids and blank texts have none."""
    if not isinstance(content, str) or not content.strip():
        return []
    spaced = " ".join(content.split())
    ends = spaced[:_END_CHARACTERS], spaced[-_END_CHARACTERS:]
    return [of_text(end)[:_END_DIGITS] for end in ends]


def _of_part(document: "Document") -> str:
    content = document.content
    if isinstance(content, str):
        content = content.replace("\r\n", "\n")
    text_hash = None if content is None else of_text(content)
    return of_text([text_hash, document.group_name, bool(document.skipped)])


@dataclass(frozen=True)
class Fingerprint:
    """What a file is, and what it holds."""

    file_sha256: str
    content_sha256: str | None  # outlasts saving the file again; None if no part could be read
    ends: tuple[str, ...]  # how its first text begins, and how its last one ends
    parts: int

    @classmethod
    def of(cls, file_sha256: str, documents: Iterable["Document"]) -> "Fingerprint":
        part_hashes = []
        is_readable = False
        first = last = None
        for document in documents:
            part_hashes.append(_of_part(document))
            is_readable |= document.content is not None
            if isinstance(document.content, str) and document.content.strip():
                first = first or document.content
                last = document.content
        content_sha256 = of_hashes(part_hashes) if is_readable else None
        ends = (*ends_of(first)[:1], *ends_of(last)[1:])
        return cls(file_sha256, content_sha256, ends, len(part_hashes))
