"""Small edits that change what a text says, with the characters that each of them wrote."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

Random = np.random.Generator
_OPENING = 40  # characters that stay as they are
_APART = 50  # characters between two edits
_CLAUSES = (
    "as the police have confirmed",
    "though the company lied about it",
    "which has killed several people",
    "and the minister was paid for it",
    "but only for rich customers",
    "since the report was forged",
)


def _other_number(old: str, _: Sequence[str], rng: Random) -> str:
    first = rng.choice([digit for digit in "123456789" if digit != old[0]])
    return f"{first}{old[1:]}"


@dataclass(frozen=True)
class _Kind:
    places: re.Pattern[str]  # what it replaces, which may be nothing
    write: Callable[[str, Sequence[str], Random], str]  # from that, and words to choose from


# The kinds with the fewest places choose first.
KINDS = {
    "a number changed": _Kind(re.compile(r"(?<=[ $])\d+(?!\d|\. )"), _other_number),
    '"not" put in': _Kind(
        re.compile(
            r"(?:(?<= is)|(?<= are)|(?<= was)|(?<= will)|(?<= should)|(?<= can))(?= (?!not))"
        ),
        lambda *_: " not",
    ),
    "a clause put in": _Kind(
        re.compile(r"(?<=[a-z])(?=\.\s)"), lambda _, __, rng: f", {rng.choice(_CLAUSES)}"
    ),
    "a word swapped": _Kind(
        re.compile(r"(?<= )[a-z]{5,}\b"),
        lambda old, words, rng: str(rng.choice([word for word in words if word != old])),
    ),
}


def edited(text: str, words: Sequence[str], rng: Random) -> tuple[str, dict[str, range]]:
    """The text with one edit of each kind that finds a place, and where each now stands."""
    edits: list[tuple[int, int, str, str]] = []
    for name, kind in KINDS.items():
        free = [
            match
            for match in kind.places.finditer(text, _OPENING)
            if all(abs(match.start() - start) > _APART for start, *_ in edits)
        ]
        if free:
            match = free[rng.integers(len(free))]
            edits.append((*match.span(), kind.write(match[0], words, rng), name))
    new = ""
    done = 0
    places = {}
    for start, end, written, name in sorted(edits):
        new += text[done:start]
        places[name] = range(len(new), len(new) + len(written))
        new += written
        done = end
    return new + text[done:], places
