"""What kind of text each token stands for, and where sentences and lines begin.

Unlike an id, these mean the same in every tokenizer.
"""

import re
from collections.abc import Callable
from enum import IntEnum, IntFlag, auto

import numpy as np
from numpy.typing import NDArray

from wepa_kernels.layout import I64, U8

Traits = NDArray[np.uint16]  # [tokens] of Trait; 0 where there is no tokenizer to ask
_LONG_LINE = 110  # tokens


class Trait(IntFlag):
    KNOWN = auto()
    AFTER_SPACE = auto()
    NEWLINE = auto()
    BLANK = auto()
    CAPITAL = auto()
    LETTERS = auto()
    DIGIT = auto()
    SIGN = auto()  # one or two characters, and no letter
    LONG = auto()
    FULL_STOP = auto()
    COLON = auto()
    EMPTY_LINE = auto()  # it holds two line ends
    FRAGMENT = auto()  # some bytes of a character, or a lone letter of a script that is not Latin


_OPENS_WORD = Trait.AFTER_SPACE | Trait.LETTERS


class Boundary(IntEnum):
    NONE = 0
    SENTENCE = 1
    LINE = 2


def _traits(piece: str) -> Trait:
    word = piece.strip()
    found = {
        Trait.KNOWN: True,
        Trait.AFTER_SPACE: piece[:1].isspace(),
        Trait.NEWLINE: "\n" in piece,
        Trait.BLANK: not word,
        Trait.CAPITAL: word[:1].isupper(),
        Trait.LETTERS: word.isalpha(),
        Trait.DIGIT: word.isdigit(),
        Trait.SIGN: len(word) <= 2 and not word.isalpha(),
        Trait.LONG: len(word) >= 5,
        Trait.FULL_STOP: re.search(r"[.!?\u3002\uff01\uff1f][\"')*\u201d]*$", word),
        Trait.COLON: word.endswith(":"),
        Trait.EMPTY_LINE: piece.count("\n") > 1,
        Trait.FRAGMENT: "\ufffd" in word or (len(word) == 1 and word.isalpha() and word > "\u036f"),
    }
    return Trait(sum(trait for trait, holds in found.items() if holds))


class TraitTable:
    """Filled as tokens turn up. Threads that race write the same values."""

    def __init__(self, vocabulary: int, piece: Callable[[int], str]) -> None:
        self._table = np.zeros(vocabulary + 1, np.uint16)
        self._piece = piece

    def of(self, tokens: I64) -> Traits:
        traits = self._table.take(tokens, mode="clip")  # a model may have ids beyond these
        if np.count_nonzero(traits) == len(traits):
            return traits
        places = np.minimum(tokens, len(self._table) - 1)
        for token in set(places[traits == 0].tolist()):
            self._table[token] = _traits(self._piece(token))
        return self._table[places]


def has(traits: Traits, trait: Trait) -> NDArray[np.bool_]:
    return (traits & int(trait)).astype(np.bool_)  # NumPy is slow to convert an enum itself


def opens_line(traits: Traits) -> NDArray[np.bool_]:
    found = has(traits, Trait.NEWLINE)
    found[1:] = found[:-1] > found[1:]
    found[:1] = False
    return found


def opens_paragraph(traits: Traits) -> NDArray[np.bool_]:
    """[tokens] whether each follows an empty line, or any line in a text that has no empty one."""
    lines = opens_line(traits)
    after_empty = np.zeros_like(lines)
    after_empty[1:] = has(traits[:-1], Trait.EMPTY_LINE)
    after_empty[2:] |= has(traits[:-2], Trait.NEWLINE)
    paragraphs = lines & after_empty
    return paragraphs if paragraphs.any() else lines


def boundaries(traits: Traits) -> U8:
    """[tokens] the Boundary before each token."""
    found = np.zeros(len(traits), np.uint8)
    ended = has(traits[:-1], Trait.FULL_STOP) & has(traits[1:], _OPENS_WORD)
    ended[1:] &= ~has(traits[:-2], Trait.DIGIT)  # the number of an item
    found[1:][ended] = int(Boundary.SENTENCE)
    found[opens_line(traits)] = int(Boundary.LINE)
    return found


def is_one_line(traits: Traits) -> bool:
    """Whether a text goes so long without a line end that its paragraphs may have been joined."""
    known = len(traits) >= _LONG_LINE and has(traits[:1], Trait.KNOWN).all()
    return bool(known and not has(traits[:-2], Trait.NEWLINE).any())
