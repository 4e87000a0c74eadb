"""Running a module that parses files in a process of its own, with limits on time and memory.

Parsers of PDF and Office files can hang or swell on a hostile file.
"""

import asyncio
import contextlib
import os
import sys

SECONDS = 30
_MEMORY_BYTES = 2**31


class Failed(Exception):
    """Its message completes "file: ..."."""


async def run(module: str, sent: bytes) -> bytes:
    """What `python -m module` answers to its standard input. Cancelling this ends the process."""
    pipe = asyncio.subprocess.PIPE
    quiet = asyncio.subprocess.DEVNULL
    single = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    child = await asyncio.create_subprocess_exec(
        sys.executable, "-P", "-m", module, stdin=pipe, stdout=pipe, stderr=quiet, env=single
    )
    try:
        answer, _ = await asyncio.wait_for(child.communicate(sent), SECONDS)
    except TimeoutError:
        raise Failed(f"reading it took over {SECONDS} seconds; use the wepa command") from None
    finally:
        with contextlib.suppress(ProcessLookupError):
            child.kill()
    if child.returncode:
        raise Failed("it is damaged, or too large to read here")
    return answer


def limit_this_process() -> None:
    with contextlib.suppress(ImportError, ValueError, OSError):
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (_MEMORY_BYTES, _MEMORY_BYTES))
        os.nice(10)
