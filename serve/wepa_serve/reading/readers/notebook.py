"""A Jupyter notebook: the source of each cell, and each output."""

import json
import re
from collections.abc import Iterator
from itertools import groupby
from typing import IO, Any

from wepa_serve.reading.document import (
    MAX_CHARACTERS,
    TOO_LONG,
    Document,
    Part,
    ReadOptions,
    pictures,
)
from wepa_serve.reading.readers import json_whole

_VERSIONS = ("text/markdown", "text/plain", "text/html", "text/latex", "application/json")
_STAND_IN = re.compile(r"<[\w.]+ .{0,80}>")  # as in <IPython.core.display.HTML object>


def _string(value: Any) -> str:
    if isinstance(value, list) and all(isinstance(line, str) for line in value):
        return "".join(value)
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _outputs(cell: dict[str, Any]) -> Iterator[str]:
    """Printed text arrives in pieces, which are one output."""
    for is_printed, some in groupby(cell.get("outputs", ()), lambda each: "text" in each):
        if is_printed:
            yield "".join(_string(each["text"]) for each in some)
            continue
        for output in some:
            data = output.get("data", {"text/plain": output.get("evalue", "")})
            versions = (_string(data[kind]) for kind in _VERSIONS if kind in data)
            yield next((each for each in versions if not _STAND_IN.fullmatch(each)), "")


def read(name: str, stream: IO[bytes], how: ReadOptions) -> Iterator[Part]:
    (notebook,), remarks = json_whole.values(stream, how)
    cells = notebook["cells"]
    shown = (kind for c in cells for each in c.get("outputs", ()) for kind in each.get("data", ()))
    skipped = pictures(sum(kind.startswith("image/") for kind in shown))
    for number, cell in enumerate(cells, 1):
        texts = {f"{name}:{number}": _string(cell.get("source", ""))}
        for place, output in enumerate(_outputs(cell), 1):
            texts[f"{name}:{number}#output {place}"] = output
        for source, content in texts.items():
            if len(content) > MAX_CHARACTERS:
                yield Document.unreadable(source, TOO_LONG)
            elif content.strip():
                yield Document(source, content, skipped, remarks)
