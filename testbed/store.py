"""A cache on disk that makes long runs resumable."""

import hashlib
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any


class Store:
    def __init__(self, folder: Path, model: str) -> None:
        self._folder = folder / Path(model).name
        self._folder.mkdir(parents=True, exist_ok=True)

    def get(self, name: str, inputs: Any, compute: Callable[[], Any]) -> Any:
        """The stored JSON result for these inputs, computed first if there is none."""
        digest = hashlib.sha256(repr(inputs).encode()).hexdigest()[:16]
        path = self._folder / f"{name}-{digest}.json"
        if not path.exists():
            partial = path.with_suffix(f".{os.getpid()}")
            partial.write_text(json.dumps(compute()))
            partial.replace(path)
        return json.loads(path.read_text())
