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
from itertools import islice
from typing import Any

from wepa_serve.reading import ReadOptions, read

MAX_BYTES = 2**25
_MAX_TEXTS = 5000
_MAX_CHARACTERS = 2**21  # in one text
_MAX_TOTAL_CHARACTERS = 2**25
_SECONDS = 30
_MEMORY_BYTES = 2**31
_turns = asyncio.Semaphore(2)


def _failure(problem: str) -> bytes:
    return json.dumps({"texts": [{"source": "", "problem": problem}]}).encode()


async def texts_of(content: bytes, name: str, field: str) -> bytes:
    """JSON for the page. Cancelling this ends the process."""
    command = sys.executable, "-P", "-m", __name__
    header = json.dumps([name, field]).encode() + b"\n"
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


def _main() -> None:
    with contextlib.suppress(ImportError, ValueError, OSError):
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (_MEMORY_BYTES, _MEMORY_BYTES))
        os.nice(10)
    name, field = json.loads(sys.stdin.buffer.readline())
    documents = read(name, io.BytesIO(sys.stdin.buffer.read()), ReadOptions(field=field or None))
    texts: list[dict[str, Any]] = []
    characters_left = _MAX_TOTAL_CHARACTERS
    for document in islice(documents, _MAX_TEXTS):
        text = document.as_shown()
        problem = document.problem
        if not problem and text is None:
            problem = "it holds token ids; use `wepa detect`"
        elif text and len(text) > min(characters_left, _MAX_CHARACTERS):
            text = None
            problem = "it is too long for this page; use `wepa detect`"
        characters_left -= len(text or "")
        shown = {"source": document.source, "text": text, "note": document.note, "problem": problem}
        texts.append(shown | {"question": document.question})
    if beyond := next(documents, None):
        problem = (
            f"this and all later texts are beyond the page's {_MAX_TEXTS:,}; use `wepa detect`"
        )
        texts.append({"source": beyond.source, "problem": problem})
    json.dump({"texts": texts}, sys.stdout)


if __name__ == "__main__":
    _main()
