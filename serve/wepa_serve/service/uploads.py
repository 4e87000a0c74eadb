"""Reading a file that was dropped on the page.

Parsers of PDF and Office files can hang or swell on a hostile file. So each upload is read by
`python -m wepa_serve.service.uploads`, a process of its own with limits on time and memory.
"""

import asyncio
import contextlib
import io
import json
import os
import sys
from dataclasses import asdict, replace
from itertools import islice
from typing import Any

from wepa_serve.reading import Document, ReadOptions, read
from wepa_serve.reports import inputs
from wepa_vllm.internal import well_formed

MAX_BYTES = 2**25
MAX_TEXTS = 5000
_MAX_CHARACTERS = 2**21  # in one text; prose reaches the limit on tokens sooner
_MAX_TOTAL_CHARACTERS = 2**25
_SECONDS = 30
_MEMORY_BYTES = 2**31
_turns = asyncio.Semaphore(2)


def _failure(problem: str) -> bytes:
    return json.dumps({"texts": [{"source": "", "problem": problem}]}).encode()


async def texts_of(content: bytes, name: str, field: str, group_field: str) -> bytes:
    """JSON for the page. Cancelling this ends the process."""
    command = sys.executable, "-P", "-m", __name__
    header = json.dumps([name, field, group_field]).encode() + b"\n"
    pipe = asyncio.subprocess.PIPE
    quiet = asyncio.subprocess.DEVNULL
    single = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    async with _turns:
        child = await asyncio.create_subprocess_exec(
            *command, stdin=pipe, stdout=pipe, stderr=quiet, env=single
        )
        try:
            answer, _ = await asyncio.wait_for(child.communicate(header + content), _SECONDS)
        except TimeoutError:
            return _failure(f"reading it took over {_SECONDS} seconds; use `wepa detect`")
        finally:
            with contextlib.suppress(ProcessLookupError):
                child.kill()
    return _failure("it is damaged, or too large to read here") if child.returncode else answer


def _shown(document: Document, characters_left: int) -> dict[str, Any]:
    text = document.as_shown()
    problem = document.problem
    if not problem and text is None:
        problem = "it holds token ids; use `wepa detect`"
    elif text and len(text) > min(characters_left, _MAX_CHARACTERS):
        text = None
        problem = "it is too long for this page; use `wepa detect`"
    return {
        "source": document.source,
        "text": text and well_formed(text),
        "notes": [asdict(note) for note in document.notes],
        "problem": problem,
        "question": document.question,
        "group": None if document.group in (None, "") else str(document.group),
    }


def _texts(content: bytes, name: str, how: ReadOptions) -> list[dict[str, Any]]:
    documents = read(name, io.BytesIO(content), how)
    first = list(islice(documents, MAX_TEXTS))
    beyond = next(documents, None)
    parts = len(first) + bool(beyond) + sum(1 for _ in documents)
    file_sha256 = inputs.sha256(content)
    texts = []
    characters_left = _MAX_TOTAL_CHARACTERS
    for document in first:
        shown = _shown(document, characters_left)
        if shown["text"] is not None:
            characters_left -= len(shown["text"])
            part = document.source.removeprefix(name)
            placed = replace(document, file_sha256=file_sha256, part=part, parts=parts)
            shown["place"] = inputs.of_text(shown["text"]) | inputs.place_in_file(placed)
        texts.append(shown)
    if beyond:
        problem = f"this and all later texts are beyond the page's {MAX_TEXTS:,}; use `wepa detect`"
        texts.append({"source": beyond.source, "problem": problem})
    return texts


def _main() -> None:
    with contextlib.suppress(ImportError, ValueError, OSError):
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (_MEMORY_BYTES, _MEMORY_BYTES))
        os.nice(10)
    name, field, group_field = json.loads(sys.stdin.buffer.readline())
    # The page sends its column with every file, so one that has no columns must not fail.
    how = ReadOptions(field=field or None, group_field=group_field or None, field_is_optional=True)
    json.dump({"texts": _texts(sys.stdin.buffer.read(), name, how)}, sys.stdout)


if __name__ == "__main__":
    _main()
