"""From characters at their places on pages to paragraphs in reading order.

Lengths are in the page's units, and heights count upwards.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby, pairwise
from statistics import median_low

from wepa_serve.reading.office import bold

# In sizes of the type
_WORD_GAP = 0.15
_GUTTER = 0.63  # just over a typewriter's space
_COLUMN = 6  # narrower ones are list markers or a table's numbers
_MARGIN_ROWS = 2  # at the top and at the bottom of a page
_COLUMN_ROWS = 3
_PARAGRAPH_GAP = 1.25  # times the usual distance of lines
_PAGE_NUMBER = re.compile(r"\W*(?:\w+\.? )?#(?: ?(?:\w+|/) ?#)?\W*")
_ITEM = re.compile(r"(?:[-*]|\d{1,3}[.)]) ")
_BULLETS = "\u2022\u25cf\u25e6\u25aa\uf0b7"
_ENDS_SENTENCE = re.compile(r"[.!?:]\W{0,3}$")


@dataclass(frozen=True)
class Word:
    text: str
    left: float
    right: float
    baseline: float
    size: float
    is_bold: bool = False


Row = list[Word]  # on one baseline, from left to right


@dataclass(frozen=True)
class _Line:
    words: Row
    edge: float  # the right one of its column


def _words(glyphs: Iterable[Word]) -> Iterator[Word]:
    word = None
    for glyph in glyphs:
        if word and glyph.text.strip():
            gap = (glyph.left - word.right) / word.size
            is_level = abs(glyph.baseline - word.baseline) < word.size / 2
            if is_level and -0.5 < gap < _WORD_GAP and glyph.is_bold == word.is_bold:
                word = replace(word, text=word.text + glyph.text, right=glyph.right)
                continue
        if word:
            yield word
        word = glyph if glyph.text.strip() else None
    if word:
        yield word


def _line_numbers(outermost: list[Word]) -> Iterator[Word]:
    """Those of the rows' first or last words that stand below each other and count up evenly."""
    numbers = [word for word in outermost if word.text.isdecimal() and len(word.text) < 6]
    for word in numbers:
        column = [each for each in numbers if each.left < word.right and word.left < each.right]
        steps = Counter(int(b.text) - int(a.text) for a, b in pairwise(column))
        if any(steps[step] >= max(2, 0.8 * steps.total()) for step in (1, 2, 5, 10)):
            yield word


def _without_line_numbers(rows: list[Row]) -> list[Row]:
    """Take off the numbers that a manuscript has in its margins."""
    numbers = {word for side in (0, -1) for word in _line_numbers([row[side] for row in rows])}
    return list(filter(None, ([word for word in row if word not in numbers] for row in rows)))


def rows_of(glyphs: Iterable[Word]) -> list[Row]:
    """A page's rows, from the top."""
    rows: list[Row] = []
    for word in sorted(_words(glyphs), key=lambda word: -word.baseline):
        if not rows or rows[-1][0].baseline - word.baseline > word.size / 3:
            rows.append([])
        rows[-1].append(word)
    return _without_line_numbers([sorted(row, key=lambda word: word.left) for row in rows])


def plain_text(rows: list[Row]) -> str:
    return " ".join(word.text for row in rows for word in row)


def _text(row: Row) -> str:
    pieces = []
    end = None
    for is_bold, some in groupby(row, lambda word: word.is_bold):
        words = ""
        for word in some:
            touches = end is None or abs(word.left - end) < _WORD_GAP * word.size
            words += word.text if touches else f" {word.text}"
            end = word.right
        pieces.append(bold(words) if is_bold else words)
    return re.sub(rf"^[{_BULLETS}] ?", "- ", "".join(pieces))


def _without_margins(pages: list[list[Row]]) -> tuple[list[list[Row]], list[str]]:
    """Take off page numbers, and the rows that come again at the top or bottom of other pages."""

    def outer(rows: list[Row]) -> dict[int, tuple[str, int]]:
        places = {*range(len(rows))[:_MARGIN_ROWS], *range(len(rows))[-_MARGIN_ROWS:]}
        return {
            n: (re.sub(r"\d+", "#", _text(rows[n])), round(rows[n][0].baseline)) for n in places
        }

    times = Counter(look for rows in pages for look in outer(rows).values())
    kept = []
    margins: dict[tuple[str, int], str] = {}
    for rows in pages:
        running = {
            place: look
            for place, look in outer(rows).items()
            if times[look] > 1 or (place in (0, len(rows) - 1) and _PAGE_NUMBER.fullmatch(look[0]))
        }
        margins |= {look: _text(rows[place]) for place, look in running.items()}
        kept.append([row for place, row in enumerate(rows) if place not in running])
    return kept, list(margins.values())


def _is_clear(row: Row, start: float) -> bool:
    """Whether the row leaves a gutter free, to the left of a column that would start here."""
    return not any(w.left < start - 1 and w.right > start - _GUTTER * w.size for w in row)


def _is_column(rows: list[Row]) -> bool:
    wide = sum(row[-1].right - row[0].left >= _COLUMN * row[0].size for row in rows if row)
    return wide >= _COLUMN_ROWS


def _sides(rows: list[Row], start: float) -> tuple[list[Row], list[Row]]:
    left = [[word for word in row if word.left < start - 1] for row in rows]
    right = [[word for word in row if word.left >= start - 1] for row in rows]
    return list(filter(None, left)), list(filter(None, right))


def _gutter(rows: list[Row], known: set[float]) -> tuple[float, slice] | None:
    """The start of a column with another to its left, and the most rows that run beside it.

    Where an earlier page had a column, one row is enough: a last page may hold little.
    """
    starts = Counter(
        round(word.left, 1)
        for row in rows
        for before, word in pairwise(row)
        if word.left - before.right >= _GUTTER * word.size
    )
    starts.update(round(row[0].left, 1) for row in rows)
    found = []
    for start, times in starts.most_common(8):
        first = 0
        for is_clear, some in groupby(rows, partial(_is_clear, start=start)):
            run = list(some)
            left, right = _sides(run, start)
            is_new = times >= _COLUMN_ROWS and _is_column(left) and _is_column(right)
            is_known = start in known and left and any(round(r[0].left, 1) == start for r in right)
            if is_clear and (is_new or is_known):
                found.append((len(run), times, start, first))
            first += len(run)
    if not found:
        return None
    size, _, start, first = max(found)
    known.add(start)
    return start, slice(first, first + size)


def _lines(rows: list[Row], known: set[float]) -> Iterator[_Line]:
    if gutter := _gutter(rows, known):
        start, run = gutter
        for part in (rows[: run.start], *_sides(rows[run], start), rows[run.stop :]):
            yield from _lines(part, known)
    elif rows:
        edge = max(row[-1].right for row in rows)
        yield from (_Line(row, edge) for row in rows)


def _leading(lines: list[_Line]) -> float:
    """The usual distance of two lines within a sentence."""
    pairs = [(a.words[-1], b.words[0]) for a, b in pairwise(lines)]
    drops = [(a.baseline - b.baseline) / a.size for a, b in pairs if a.text[-1].isalpha()]
    return median_low([drop for drop in drops if drop > 0.5] or [1.2])


def _joint(line: _Line, following: _Line, leading: float) -> str:
    """What stood between two lines before they were set."""
    text = _text(line.words)
    next_text = _text(following.words)
    last = line.words[-1]
    first = following.words[0]
    drop = (last.baseline - first.baseline) / last.size
    is_apart = drop > _PARAGRAPH_GAP * leading or abs(first.size / last.size - 1) > 0.1 > -drop
    if _ITEM.match(next_text) and _ENDS_SENTENCE.search(text):
        return "\n\n" if is_apart or text.endswith(":") or "**" in next_text[:6] else "\n"
    if is_apart:
        return "\n\n"
    if text.endswith(("-", "\u2010", "\u00ad")) and text[-2:-1].isalpha():
        return "\n"  # the detector knows better whether the hyphen belongs to the word
    next_would_fit = last.right + last.size + (first.right - first.left) < line.edge
    if next_would_fit and _ITEM.match(next_text):
        return "\n"
    if next_would_fit and not next_text[:1].islower():
        return "\n\n" if _ENDS_SENTENCE.search(text) else "\n"
    return "" if min(text[-1], next_text[0]) >= "\u2e80" else " "  # Chinese has no spaces


def text_of(pages: list[list[Row]]) -> tuple[str, list[str]]:
    """The running text, and each of the headers and footers that were taken out of it."""
    pages, margins = _without_margins(pages)
    column_starts: set[float] = set()
    lines = [line for rows in pages for line in _lines(rows, column_starts)]
    leading = _leading(lines)
    pieces = [_text(a.words) + _joint(a, b, leading) for a, b in pairwise(lines)]
    text = "".join(pieces) + (_text(lines[-1].words) if lines else "")
    return text.replace("** **", " "), margins
