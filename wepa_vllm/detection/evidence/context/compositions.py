"""How a text may have been put together from answers, before any key is looked at.

The numbers here were set by judgement, and tried on the tuning prompts. They affect power alone.
"""

from dataclasses import astuple, dataclass
from functools import cache

import numpy as np

from wepa_kernels.layout import F64, I64, JOINED, ONE_ANSWER, U8, Seams
from wepa_vllm.detection.text.traits import Boundary, Trait, Traits, has, opens_paragraph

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


_OF_A_TEXT = {
    WHOLE: 0.28,
    PASSAGE: 0.17,
    SHORT_ANSWERS: 0.3,
    LONG_ANSWERS: 0.08,
    AMONG_OTHER_TEXT: 0.05,
    CONTINUED: 0.12,
}
# The texts of a pool are known to be apart, and most are one answer each.
_IN_A_POOL = {WHOLE: 0.8, PASSAGE: 0.12, LONG_ANSWERS: 0.08}

# Under a key with a main lane, a text or a pool has mostly answers in that lane, or else it is a
# campaign: answers to one prompt, which took all lanes alike.
_CAMPAIGN = 0.15
_IN_SPARE_LANES = 0.045  # of the answers, if it is none


@dataclass(frozen=True)
class Lanes:
    """What is public about how a key marks an answer."""

    count: int
    has_main: bool
    opening: int  # unmarked tokens

    def uses(self) -> tuple[F64, F64]:
        """[uses] the chance of each way to use the lanes, and [uses, lanes] that of each lane."""
        even = np.full(self.count, 1 / self.count)
        if not self.has_main:
            return np.ones(1), even[None]
        mostly_main = np.full(self.count, _IN_SPARE_LANES / (self.count - 1))
        mostly_main[0] = 1 - _IN_SPARE_LANES
        return np.array([1 - _CAMPAIGN, _CAMPAIGN]), np.array([mostly_main, even])


class Mix:
    """Each composition under each use of the lanes, with its share of the prior."""

    def __init__(self, shares: dict[Composition, float], lanes: Lanes) -> None:
        of_uses, by_use = lanes.uses()
        compositions = list(shares) * len(of_uses)
        self.shares = np.outer(of_uses, list(shares.values())).ravel()
        self._lanes = by_use.repeat(len(shares), axis=0).astype(np.float32)
        self._opening = lanes.opening
        self._tracks = np.array([each.track for each in compositions])
        self._columns = np.array([astuple(each) for each in compositions]).T[:, :, None]

    def seams(self, odds: F64) -> Seams:
        """The chains for a text with these `seam_odds`."""
        first, ends, follows, ends_in_all, ends_anywhere = self._columns
        left = np.cumsum(odds[::-1])[::-1]
        begins = np.empty((len(first), len(odds)), np.float32)
        begins[:] = odds / left  # so that the first answer begins at each place by its odds
        begins[:, :1] = first
        ending = odds * (ends + ends_in_all / (left[0] + 1)) + ends_anywhere
        following = np.where(ends_anywhere > 0, 1, odds * follows)
        return Seams(
            begins=begins,
            ends=ending.astype(np.float32),
            follows=following.astype(np.float32),
            tracks=self._tracks,
            lanes=self._lanes,
            opening=self._opening,
        )


@cache
def of_a_text(lanes: Lanes) -> Mix:
    return Mix(_OF_A_TEXT, lanes)


@cache
def in_a_pool(lanes: Lanes) -> Mix:
    return Mix(_IN_A_POOL, lanes)


def seam_odds(traits: Traits, boundaries: U8) -> F64:
    """[tokens] how likely each is to open another answer, from 0 to 1."""
    odds = np.where(boundaries == Boundary.SENTENCE, _AT_SENTENCE, _ANYWHERE)
    lines = np.flatnonzero(boundaries == Boundary.LINE)
    if len(lines):
        last, second_last, third_last = (traits[np.maximum(lines - n, 0)] for n in (1, 2, 3))
        after_two = has(second_last, Trait.NEWLINE)
        after_colon = has(np.where(after_two, third_last, second_last) | last, Trait.COLON)
        opens_prose = has(traits[lines], Trait.LETTERS) & ~has(traits[lines], Trait.AFTER_SPACE)
        of_lines = np.where(opens_paragraph(traits)[lines], 1, _AT_LINE)
        odds[lines] = of_lines * np.where(opens_prose & ~after_colon, 1, _IN_A_LIST)
    return odds


def new_answer_within(odds: F64, distances: I64) -> F64:
    """The chance that another answer began within so many tokens before each, in a joined text."""
    hazard = np.cumsum(odds * _JOINED_ENDS + _JOINED_ANYWHERE)
    places = np.arange(len(odds))[:, None]
    then = hazard[np.maximum(places - distances, 0)]
    return np.where(distances > places, 1, -np.expm1(then - hazard[:, None]))
