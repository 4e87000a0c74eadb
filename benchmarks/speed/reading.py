"""How the time and memory of reading a file grow with its rows."""

import io
import tracemalloc
from collections import deque
from functools import partial
from typing import Any

import pandas

from benchmarks.speed.timing import race, ratio
from tests.serve import files
from wepa_serve.reading import ReadOptions, read

_ROWS = 1000


def _mailbox(rows: list[dict[str, Any]]) -> bytes:
    opening = b"From a@example.com Mon Mar  3 09:00:00 2025\n\n"
    return b"".join(opening + row["text"].encode() + b"\n\n" for row in rows)


_WRITERS = {
    "a.csv": files.separated,
    "a.json": lambda rows: pandas.DataFrame(rows).to_json().encode(),
    "a.jsonl": files.lines,
    "a.jsonl.zst": lambda rows: files.zstd.compress(files.lines(rows)),
    "a.parquet": files.parquet,
    "a.xlsx": files.excel,
    "a.mbox": _mailbox,
}


def _read(name: str, content: bytes) -> None:
    deque(read(name, io.BytesIO(content), ReadOptions()), maxlen=0)


def _peak_bytes(name: str, content: bytes) -> int:
    tracemalloc.start()
    _read(name, content)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak


def measure(text: str) -> dict[str, Any]:
    rows = [{"id": n, "text": text[n * 7 :][:400]} for n in range(10 * _ROWS)]
    results = {}
    for name, write in _WRITERS.items():
        contents = {"few": write(rows[:_ROWS]), "ten times": write(rows)}
        times = race({size: partial(_read, name, each) for size, each in contents.items()})
        peaks = {size: _peak_bytes(name, each) for size, each in contents.items()}
        results[name] = times | {"times_the_time": ratio(times, "ten times", "few"), "peak": peaks}
    return results
