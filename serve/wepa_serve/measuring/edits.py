"""Edits to a text: of tokens, of words and of sentences."""

import re
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

T = TypeVar("T")
KINDS = ("substitution", "deletion", "insertion")


def edit(
    items: Sequence[T],
    rate: float,
    pool: Sequence[T],
    rng: np.random.Generator,
    kinds: Sequence[str] = KINDS,
) -> tuple[list[T], list[int]]:
    """Edit exactly `rate` of the items, split evenly between `kinds`; new ones come from `pool`.

    Also gives each resulting item's index in `items`, or -1 for a new one.
    """
    places = rng.permutation(len(items))[: round(rate * len(items))]
    first = int(rng.integers(len(kinds)))
    kind_at = {int(place): kinds[(first + n) % len(kinds)] for n, place in enumerate(places)}
    edited, origins = [], []
    for index, item in enumerate(items):
        kind = kind_at.get(index)
        if kind in ("substitution", "insertion"):
            edited.append(pool[int(rng.integers(len(pool)))])
            origins.append(-1)
        if kind in (None, "insertion"):
            edited.append(item)
            origins.append(index)
    return edited, origins


def words(text: str) -> list[str]:
    """Words with the white space before them, so that joining them gives the text back."""
    return re.findall(r"\s*\S+", text)


def of_words(text: str, rate: float, pool: Sequence[str], rng: np.random.Generator) -> str:
    """The text with this share of its words edited."""
    return "".join(edit(words(text), rate, pool, rng)[0])


def sentences(text: str) -> list[str]:
    return [part for part in re.split(r"(?<=[a-z][.!?])(?=\s)", text) if part]
