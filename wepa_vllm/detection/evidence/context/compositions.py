"""How a text may have been put together from answers, before any key is looked at.

The numbers here were set by judgement, and tried on the tuning prompts. They affect power alone.
"""

from dataclasses import dataclass

import numpy as np

from wepa_kernels.layout import F64, I64, JOINED, ONE_ANSWER, U8, Seams
from wepa_vllm.detection.text.traits import Boundary, Trait, Traits, has

# How likely a seam is at a place, beside one at the start of a paragraph
_AT_LINE = 0.2
_AT_SENTENCE = 0.03
_ANYWHERE = 0.002
_IN_A_LIST = 0.25  # a factor for a line that follows a colon, or begins with no letter
# For the count of contexts, answers are taken to end at this rate: at a seam, and at any token
_JOINED_ENDS = 0.6
_JOINED_ANYWHERE = 0.003


@dataclass(frozen=True)
class Composition:
    """One way to put a text together. Its chances are those at the start of a paragraph."""

    first: float  # that the text begins with an answer
    ends: float = 0  # that an answer ends
    follows: float = 0  # that the next begins, if none runs
    ends_in_all: float = 0  # how often an answer ends, however many places the text has
    ends_anywhere: float = 0  # that it ends at any token, and is continued at once

    @property
    def track(self) -> int:
        return JOINED if self.ends or self.ends_anywhere else ONE_ANSWER


WHOLE = Composition(first=1)
PASSAGE = Composition(first=0.4, ends_in_all=0.7, follows=0.05)
SHORT_ANSWERS = Composition(first=1, ends=0.9, follows=0.98)
LONG_ANSWERS = Composition(first=0.8, ends=0.35, follows=0.85)
AMONG_OTHER_TEXT = Composition(first=0.3, ends=0.45, follows=0.3)
CONTINUED = Composition(first=1, ends_anywhere=0.02)


class Mix:
    """Some compositions, each with its share of the prior."""

    def __init__(self, shares: dict[Composition, float]) -> None:
        self.shares = np.array(list(shares.values()))
        self.tracks = np.array([each.track for each in shares])
        self._columns = np.array([list(vars(each).values()) for each in shares]).T[:, :, None]

    def seams(self, odds: F64, opening: int) -> Seams:
        """The chains for a text with these `seam_odds`."""
        first, ends, follows, ends_in_all, ends_anywhere = self._columns
        left = np.cumsum(odds[::-1])[::-1]
        begins = np.empty((len(first), len(odds)), np.float32)
        begins[:] = odds / left  # so that the first answer begins at each place by its odds
        begins[:, :1] = first
        ending = odds * (ends + ends_in_all / (left[0] + 1)) + ends_anywhere
        following = np.where(ends_anywhere > 0, 1, odds * follows)
        return Seams(
            begins, ending.astype(np.float32), following.astype(np.float32), self.tracks, opening
        )


OF_A_TEXT = Mix(
    {
        WHOLE: 0.28,
        PASSAGE: 0.17,
        SHORT_ANSWERS: 0.3,
        LONG_ANSWERS: 0.08,
        AMONG_OTHER_TEXT: 0.05,
        CONTINUED: 0.12,
    }
)
# The texts of a pool are known to be apart, and most are one answer each.
IN_A_POOL = Mix({WHOLE: 0.8, PASSAGE: 0.12, LONG_ANSWERS: 0.08})


def seam_odds(traits: Traits, boundaries: U8) -> F64:
    """[tokens] how likely each is to open another answer, from 0 to 1."""
    odds = np.where(boundaries == Boundary.SENTENCE, _AT_SENTENCE, _ANYWHERE)
    lines = np.flatnonzero(boundaries == Boundary.LINE)
    if len(lines):
        last, second_last, third_last = (traits[np.maximum(lines - n, 0)] for n in (1, 2, 3))
        after_two = has(second_last, Trait.NEWLINE)
        is_paragraph = after_two | has(last, Trait.EMPTY_LINE)
        after_colon = has(np.where(after_two, third_last, second_last) | last, Trait.COLON)
        opens_prose = has(traits[lines], Trait.LETTERS) & ~has(traits[lines], Trait.AFTER_SPACE)
        of_lines = np.where(is_paragraph | ~is_paragraph.any(), 1, _AT_LINE)
        odds[lines] = of_lines * np.where(opens_prose & ~after_colon, 1, _IN_A_LIST)
    return odds


def new_answer_within(odds: F64, distances: I64) -> F64:
    """The chance that another answer began within so many tokens before each, in a joined text."""
    hazard = np.cumsum(odds * _JOINED_ENDS + _JOINED_ANYWHERE)
    places = np.arange(len(odds))[:, None]
    then = hazard[np.maximum(places - distances, 0)]
    return np.where(distances > places, 1, -np.expm1(then - hazard[:, None]))
