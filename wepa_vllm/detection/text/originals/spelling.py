"""A text that remembers where its characters stood in the input, and changes to one."""

import re
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from wepa_kernels.layout import I64
from wepa_vllm.detection.text.originals.source_code import is_code

Edit: TypeAlias = tuple[int, int, str]  # start, end, and the text to put there
TokenCount: TypeAlias = Callable[[str], int]  # the likelier spelling of a word has fewer tokens

# The chances that steps give are judgements, tried on the tuning prompts. They affect power alone.
SURE = 0.97  # the signs are such as a model hardly ever writes
DOUBTFUL = 0.04  # the model probably wrote this itself; just enough for the guess to be tested

_FENCE = re.compile(r"^ {0,3}```", re.MULTILINE)


@dataclass(frozen=True)
class Change:
    undone: str  # in plain words, for the result
    chance: float  # that the handling took place, and the model did not write this itself
    edits: list[Edit]  # in order, and not overlapping


Step: TypeAlias = Callable[[str, TokenCount], Change | None]


def well_formed(text: str) -> str:
    """The text with any half of a surrogate pair replaced."""
    return text if text.isascii() else re.sub(r"[\ud800-\udfff]", "\ufffd", text)


@dataclass(frozen=True, eq=False)
class Spelling:
    text: str
    origins: I64  # [len(text) + 1] each character's offset in the text as sent
    undone: tuple[str, ...] = ()
    joints: tuple[int, ...] = ()  # where a piece from elsewhere in the input begins

    @classmethod
    def sent(cls, text: str) -> "Spelling":
        """The text as it was sent."""
        return cls(well_formed(text), np.arange(len(text) + 1))

    @cached_property
    def is_code(self) -> bool:
        return is_code(self.text)

    def sources(self, start: int, end: int) -> Iterator[tuple[int, int]]:
        """The stretches of the input that the characters from `start` to `end` came from."""
        for low, high in pairwise([start, *(at for at in self.joints if start < at < end), end]):
            after = self.origins[high - 1] + 1 if high in self.joints else self.origins[high]
            yield int(self.origins[low]), int(after)

    def after(self, change: Change) -> "Spelling":
        """The spelling that a change makes of this one; this very object if nothing differs."""
        pieces = []  # of the new text, kept and changed ones in turn
        sources = []  # where each piece came from
        done = 0
        for start, end, new in change.edits:
            pieces += [self.text[done:start], new]
            sources += [(done, start), (start, end)]
            done = end
        pieces.append(self.text[done:])
        sources.append((done, len(self.text)))
        text = "".join(pieces)
        if text == self.text:
            return self

        # Each piece's characters are spread evenly over those that it came from.
        sizes = np.array([len(piece) for piece in pieces])
        starts, ends = np.array(sources).T
        piece_of = np.repeat(np.arange(len(pieces)), sizes)  # for each new character
        within_piece = np.arange(len(text)) - (np.cumsum(sizes) - sizes)[piece_of]
        places = starts[piece_of] + within_piece * (ends - starts)[piece_of] // sizes[piece_of]
        end = ends[sizes > 0][-1] if text else 0
        undone = tuple(dict.fromkeys([*self.undone, change.undone]))
        return Spelling(text, self.origins[np.append(places, end)], undone)


def has_any(text: str, signs: Iterable[str]) -> bool:
    """Far quicker than a pattern, so steps ask this first."""
    return any(map(text.__contains__, signs))


def edits(
    pattern: re.Pattern[str], new: str | Callable[[re.Match[str]], str], text: str
) -> list[Edit]:
    """What `pattern.sub` would change."""
    found = (
        (match, new if isinstance(new, str) else new(match)) for match in pattern.finditer(text)
    )
    return [(match.start(), match.end(), put) for match, put in found if put != match[0]]


def outside_code(found: Iterable[Edit], text: str) -> list[Edit]:
    """Drop the edits in Markdown's fenced code, where a model writes anything at all."""
    fences = [match.end() for match in _FENCE.finditer(text)] if "```" in text else []
    return [edit for edit in found if bisect_right(fences, edit[0]) % 2 == 0]
