"""How a report names what it is about: a text, a part of a file, or a pool."""

import hashlib
import json
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from wepa_serve.reading import Document

Named = dict[str, Any]  # a report's `input`


def sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def of_hashes(hashes: Iterable[str]) -> str:
    """One hash for several, in whatever order they come."""
    return sha256("".join(f"{each}\n" for each in sorted(hashes)).encode())


def of_text(content: str | Sequence[int]) -> Named:
    """A text is named by its UTF-8, and token ids by their JSON with no spaces."""
    if isinstance(content, str):
        return {"kind": "text", "sha256": sha256(content.encode(errors="surrogatepass"))}
    compact = json.dumps(list(content), separators=(",", ":"))
    return {"kind": "token_ids", "sha256": sha256(compact.encode())}


def place_in_file(document: Document) -> Named:
    """Only for a file that the signer has read itself."""
    return {
        "file_sha256": document.file_sha256,
        "part": document.part,
        "parts": document.parts,
        "has_untested_parts": bool(document.skipped),
    }


def of_pool(text_hashes: Sequence[str], file_hashes: Collection[str] = ()) -> Named:
    named = {"kind": "pool", "sha256": of_hashes(text_hashes), "texts": len(text_hashes)}
    if len(file_hashes) == 1:
        return named | {"file_sha256": next(iter(file_hashes))}
    return named | {"files_sha256": of_hashes(file_hashes)} if file_hashes else named


def of_pool_in_files(text_hashes: Sequence[str], places: Sequence[Mapping[str, Any]]) -> Named:
    """A pool that a caller put together from parts of files, and so may have left some out."""
    parts = {place["file_sha256"]: place["parts"] for place in places}
    pooled = {(place["file_sha256"], place["part"]) for place in places}
    return of_pool(text_hashes, parts) | {
        "parts_left_out": sum(parts.values()) - len(pooled),
        "has_untested_parts": any(place["has_untested_parts"] for place in places),
    }
