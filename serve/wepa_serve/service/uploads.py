"""Reading a file that was dropped on the page, in a `confined` process."""

import asyncio
import io
import json
import sys
from collections.abc import Iterable, Iterator
from dataclasses import asdict, replace
from typing import Any

from wepa_serve.bulk.census import Census
from wepa_serve.reading import Document, ReadOptions, fingerprints, places, read
from wepa_serve.reading.fingerprints import Fingerprint
from wepa_serve.reports import inputs
from wepa_serve.service import confined
from wepa_vllm.internal.text import well_formed

MAX_BYTES = 2**25
MAX_TEXTS = 5000
_MAX_CHARACTERS = 2**21  # in one text; prose reaches the limit on tokens sooner
_MAX_TOTAL_CHARACTERS = 2**25
_MAX_AUTHOR_CHARACTERS = 200
_AUTHOR = "author || Author || user || User || username"  # shown if no column was named for it
_BEYOND = f"this and all later texts are beyond the page's {MAX_TEXTS:,}; use `wepa detect`"
_turns = asyncio.Semaphore(2)


def _options(field: str, group_field: str) -> ReadOptions:
    # The page sends its column with every file, so one that has no columns must not fail.
    return ReadOptions(
        field=field or None,
        id_field=_AUTHOR,
        group_field=group_field or None,
        field_is_optional=True,
    )


async def texts_of(content: bytes, name: str, field: str, group_field: str) -> bytes:
    """JSON with the texts of a file, and with what its receipts will state."""
    header = json.dumps([name, field, group_field]).encode() + b"\n"
    async with _turns:
        try:
            return await confined.run(__name__, header + content)
        except confined.Failed as error:
            documents = [Document.unreadable(name, str(error))]
    file_sha256 = await asyncio.to_thread(fingerprints.sha256, content)
    return json.dumps(_answer(name, file_sha256, documents, _options(field, group_field))).encode()


def _within_limits(documents: Iterable[Document]) -> Iterator[Document]:
    """The documents, with a problem for each that the page cannot take."""
    characters_left = _MAX_TOTAL_CHARACTERS
    for index, document in enumerate(documents):
        problem = document.problem
        if index >= MAX_TEXTS:
            problem = _BEYOND
        elif not problem and not isinstance(document.content, str):
            problem = "it holds token ids; use `wepa detect`"
        elif not problem and len(document.as_shown() or "") > min(characters_left, _MAX_CHARACTERS):
            problem = "it is too long for this page; use `wepa detect`"
        elif not problem:
            characters_left -= len(document.as_shown() or "")
        yield replace(document, problem=problem)


def _shown(name: str, document: Document) -> dict[str, Any]:
    guessed = document.id if isinstance(document.id, str | int) else ""
    return {
        "part": document.part,
        "part_in_words": places.in_words(name, document.part),
        "text": None if document.problem else well_formed(document.as_shown() or ""),
        "notes": [asdict(note) for note in document.notes],
        "problem": document.problem,
        "question": document.question,
        "author": (document.group_name or str(guessed))[:_MAX_AUTHOR_CHARACTERS],
        "group": document.group_name,
        "field": document.field or "",
    }


def _answer(
    name: str, file_sha256: str, documents: Iterable[Document], how: ReadOptions
) -> dict[str, Any]:
    census = Census()
    kept: list[Document] = []

    def counting() -> Iterator[Document]:
        for document in _within_limits(documents):
            census.add(document)
            if len(kept) <= MAX_TEXTS:  # one more, to say that the rest are beyond the limit
                kept.append(document)
            yield document

    file = Fingerprint.of(file_sha256, counting())
    texts = []
    for index, document in enumerate(kept):
        placed = replace(document, file=file, part=document.source.removeprefix(name))
        shown = _shown(name, placed)
        if shown["text"] is not None:
            shown["receipt"] = {
                "file": vars(file),
                "sha256": fingerprints.of_text(shown["text"]),
                "index": index,
                "group": shown["group"],
                "field": shown["field"],
                "place": inputs.place_in_file(placed, how),
            }
        texts.append(shown)
    receipt = {"file": vars(file), "reading": inputs.reading_of(how), "census": census.as_json()}
    return {"texts": texts, "receipt": receipt}


def _main() -> None:
    confined.limit_this_process()
    name, field, group_field = json.loads(sys.stdin.buffer.readline())
    content = sys.stdin.buffer.read()
    how = _options(field, group_field)
    documents = read(name, io.BytesIO(content), how)
    sys.stdout.write(json.dumps(_answer(name, fingerprints.sha256(content), documents, how)))


if __name__ == "__main__":
    _main()
