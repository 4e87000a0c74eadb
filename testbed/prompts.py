"""Prompts and human text, from files or from what ships with Python."""

import argparse
import json
import sys
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any

import numpy as np

from wepa_vllm.detection.common.prompt import Chat, Prompt

HELD_OUT = 100
SMALL_MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"


def read_texts(path: Path) -> list[str]:
    """The `text` field of every line of a JSON Lines file."""
    with path.open(encoding="utf-8-sig") as lines:
        return [json.loads(line)["text"] for line in lines if line.strip()]


def articles(path: Path | None) -> list[str]:
    """Human prose: the file's, or else pieces of the manual that ships with Python."""
    if path:
        return read_texts(path)
    words = " ".join(dict.fromkeys(topics.values())).split()
    return [" ".join(words[start : start + 400]) for start in range(0, len(words) - 400, 400)]


def instructions(path: Path | None) -> list[str]:
    """Chat prompts: the file's, or else questions about Python's library."""
    if path:
        return read_texts(path)
    modules = sorted(name for name in sys.stdlib_module_names if not name.startswith("_"))
    return [f"Explain to a beginner what Python's {name} module is for." for name in modules]


def add_corpus_flags(parser: argparse.ArgumentParser) -> None:
    add, form = parser.add_argument, "JSON Lines with a `text` field"
    add("--model", default=SMALL_MODEL, help="folder or hub name")
    add("--news", type=Path, help=f"human prose, as {form} (default: Python's manual)")
    add("--chat", type=Path, help=f"prompts, as {form} (default: questions about Python)")
    add("--cache", type=Path, default=Path(".cache/evaluation"), help="of generated text")


def split_prompts(prompts: list[str]) -> tuple[list[str], list[str]]:
    """(the prompts that are reported on, the prompts that the fit may see)"""
    unique = list(dict.fromkeys(prompts))
    shuffled = [unique[i] for i in np.random.default_rng(0).permutation(len(unique))]
    return shuffled[:HELD_OUT], shuffled[HELD_OUT:]


def as_chat(prompt: str) -> list[dict[str, str]]:
    return [{"role": "user", "content": prompt}]


def as_prompt(prompt: Any) -> Prompt:
    return prompt if isinstance(prompt, str) else Chat(prompt)
