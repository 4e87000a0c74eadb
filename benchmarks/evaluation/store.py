"""Prompts from files, and a cache on disk that makes long runs resumable."""

import hashlib
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

HELD_OUT = 100


def read_texts(path: Path) -> list[str]:
    """The `text` field of every line of a JSON Lines file."""
    with path.open(encoding="utf-8-sig") as lines:
        return [json.loads(line)["text"] for line in lines if line.strip()]


def split_prompts(prompts: list[str]) -> tuple[list[str], list[str]]:
    """(the prompts that are reported on, the prompts that the fit may see)"""
    unique = list(dict.fromkeys(prompts))
    shuffled = [unique[i] for i in np.random.default_rng(0).permutation(len(unique))]
    return shuffled[:HELD_OUT], shuffled[HELD_OUT:]


def as_chat(prompt: str) -> list[dict[str, str]]:
    return [{"role": "user", "content": prompt}]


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
