"""From what a PDF page draws to its characters, each once, upright and at its usual width."""

import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import groupby, pairwise, product
from statistics import median_low
from typing import Any

from wepa_serve.reading.pdf_layout import Word

_UNKNOWN = "(cid:"  # begins pdfminer's name for a character that a font does not explain
_TURNS = (1, 1j, -1, -1j)  # the directions of writing, as complex numbers
# In sizes of the type
_SAME_PLACE = 0.11  # false bold and shadows draw a character again within this distance
_TRACKING = 0.08, 1.2  # letters that are spaced out have a gap in this range


def is_character(item: Any) -> bool:
    return hasattr(item, "fontname")


def direction(character: Any) -> complex | None:
    """Which of _TURNS it is written in. None if it is slanted, or runs from right to left."""
    if unicodedata.bidirectional(character.get_text()[:1] or " ") in ("R", "AL"):
        return None
    along = complex(*character.matrix[:2])
    return next(
        (turn for turn in _TURNS if abs(along - turn * abs(along)) <= abs(along) / 10), None
    )


def main_direction(characters: Iterable[Any]) -> complex:
    counts = Counter(filter(None, map(direction, characters)))
    return max(counts, key=counts.__getitem__, default=1)


def _upright(drawn: Iterable[Any], turn: complex) -> Iterator[Word]:
    """Characters, and the dots that a browser draws for bullets, on the page as it is read."""
    for item in drawn:
        if not is_character(item) and type(item).__name__ != "LTCurve":
            continue
        corners = complex(item.x0, item.y0) / turn, complex(item.x1, item.y1) / turn
        left, right = sorted(each.real for each in corners)
        bottom, top = sorted(each.imag for each in corners)
        if is_character(item):
            is_bold = "bold" in str(item.fontname).lower()
            text = "\ufffd" if item.get_text().startswith(_UNKNOWN) else item.get_text()
            baseline = (complex(*item.matrix[4:]) / turn).imag
            yield Word(text, left, right, baseline, max(top - bottom, 1), is_bold)
        elif 2 < item.width < 6 and 2 < item.height < 6:
            size = 3 * (top - bottom)
            yield Word("\u2022", left, right, bottom - size / 6, size)


def _each_once(glyphs: Iterable[Word]) -> Iterator[Word]:
    seen: dict[tuple[str, int, int], list[Word]] = defaultdict(list)  # by the squares of a grid
    for glyph in glyphs:
        reach = _SAME_PLACE * glyph.size
        column, row = int(glyph.left // reach), int(glyph.baseline // reach)
        squares = product([glyph.text], range(column - 1, column + 2), range(row - 1, row + 2))
        near = (other for square in squares for other in seen.get(square, ()))
        if not any(
            abs(o.left - glyph.left) < reach > abs(o.baseline - glyph.baseline) for o in near
        ):
            seen[glyph.text, column, row].append(glyph)
            yield glyph


def _without_tracking(glyphs: Iterable[Word]) -> Iterator[Word]:
    """Widen each letter of a line that is spaced out, so that only words have gaps between them."""
    for _, alike in groupby(glyphs, lambda glyph: round(glyph.baseline)):
        line = list(alike)
        gaps = [
            (b.left - a.right) / a.size for a, b in pairwise(line) if (a.text + b.text).isalpha()
        ]
        gap = median_low(gaps) if gaps else 0
        if _TRACKING[0] < gap < _TRACKING[1]:
            line = [replace(each, right=each.right + gap * each.size) for each in line]
        yield from line


def glyphs(drawn: Iterable[Any], turn: complex) -> Iterator[Word]:
    return _without_tracking(_each_once(_upright(drawn, turn)))
