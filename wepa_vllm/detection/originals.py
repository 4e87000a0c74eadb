"""Guesses at what a text was before it was pasted, saved or mailed.

The model may have written any of these characters itself, so the text as sent is always tested
too, and the p-value pays for each further spelling.
"""

import re
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from wepa_kernels.layout import I64

# Joiners shape emoji and some scripts, so they go only where they touch ASCII.
_INVISIBLE = re.compile(
    r"[\u00ad\u200b\u200e\u200f\u2060\ufeff]|(?<=[\0-~])[\u200c\u200d]|[\u200c\u200d](?=[\0-~])"
)
_ODD_SPACE = re.compile(r"[\u00a0\u2000-\u200a\u202f\u205f]")
_NEWLINE = re.compile(r"\r\n?|[\x85\u2028\u2029]")
_NON_ASCII = re.compile(r"[\0-~]?[^\0-~]{1,256}")  # bounded, as composing is quadratic
_TYPOGRAPHY = {"\u2018": "'", "\u2019": "'", "\u201c": '"', "\u201d": '"', "\u2026": "..."}
_TYPESET = re.compile(f"[{''.join(_TYPOGRAPHY)}]")
_LINE_BREAK = re.compile(r"(?<=\S) ?\n(?![-*#>|] |\d{1,3}[.)] )(?=(\S{1,200}))")
_WRAP_WIDTHS = range(30, 161)


@dataclass(frozen=True)
class Spelling:
    text: str
    origins: I64  # [len(text) + 1] each character's offset in the text as sent

    def sub(self, pattern: re.Pattern[str], replace: Callable[[re.Match[str]], str]) -> "Spelling":
        pieces, origins, done = [], [], 0
        for match in pattern.finditer(self.text):
            new = replace(match)
            if new != match[0]:
                inside = match.start() + np.arange(len(new)) * len(match[0]) // max(1, len(new))
                pieces += [self.text[done : match.start()], new]
                origins += [self.origins[done : match.start()], self.origins[inside]]
                done = match.end()
        if not pieces:
            return self
        text = "".join([*pieces, self.text[done:]])
        return Spelling(text, np.concatenate([*origins, self.origins[done:]]))


def _clean(spelling: Spelling) -> Spelling:
    spelling = spelling.sub(_NEWLINE, lambda _: "\n").sub(_INVISIBLE, lambda _: "")
    spelling = spelling.sub(_ODD_SPACE, lambda _: " ")
    return spelling.sub(_NON_ASCII, lambda match: unicodedata.normalize("NFC", match[0]))


def _straighten(spelling: Spelling) -> Spelling:
    return spelling.sub(_TYPESET, lambda match: _TYPOGRAPHY[match[0]])


def _unwrap(spelling: Spelling) -> Spelling:
    """Join lines where the next word would not have fitted."""
    text = spelling.text
    lengths = sorted(len(line) for line in text.split("\n") if len(line) in _WRAP_WIDTHS)
    too_long = sum(len(line) > _WRAP_WIDTHS[-1] for line in text.split("\n"))
    if len(lengths) <= 4 * too_long:
        return spelling
    width = lengths[(len(lengths) - 1) * 9 // 10]

    def join(match: re.Match[str]) -> str:
        line = match.start() - text.rfind("\n", 0, match.start()) - 1
        if line + 1 + len(match[1]) < width:
            return match[0]
        return "" if re.fullmatch(r"[^\W\d]-", text[match.start() - 2 : match.start()]) else " "

    return spelling.sub(_LINE_BREAK, join)


def spellings(text: str) -> Iterator[Spelling]:
    """The text as sent, then each guess at its original that differs from the one before."""
    spelling = Spelling(re.sub(r"[\ud800-\udfff]", "\ufffd", text), np.arange(len(text) + 1))
    yield spelling
    for step in (_clean, _unwrap, _straighten):
        if (changed := step(spelling)) is not spelling:
            yield (spelling := changed)
