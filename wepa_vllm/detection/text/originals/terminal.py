"""What a terminal does to a text: colours, boxes, margins, and lines cut at its edge."""

import re
from collections import Counter
from itertools import pairwise

from wepa_vllm.detection.text.originals.spelling import (
    SURE,
    Change,
    Edit,
    TokenCount,
    edits,
    has_any,
    outside_code,
)
from wepa_vllm.detection.text.originals.wrapping import BEGINS_ITEM, WIDTHS

_BARS = "|\u2502\u2503\u2551\u258c\u2590\u258e\u2588"
_BOLD = re.compile(r"\x1b\[(?:0?;)?1(?:;[\d;]{1,20})?m(\w[^\x1b\n]{0,120})\x1b\[(?:0|22)?m")
_COLOUR = re.compile(rf"{_BOLD.pattern}|\x1b\[[\d;?]{{0,40}}[A-Za-z]")
_BOXED = re.compile(rf"^ {{0,16}}[{_BARS}](?P<inside>.*)[{_BARS}] *$", re.MULTILINE)
_BORDER = re.compile(
    r"^ {0,16}(?:[\u250c-\u257f][\u2500\u2501\u2550].*|\+[-=]{3}.*\+ *)(?:\n|\Z)", re.MULTILINE
)
_TWO_PANES = re.compile(
    r"^(?P<left>[^\u2502\n]{16,200})\u2502(?P<right>[^\u2502\n]*)$", re.MULTILINE
)
_RIGHT_MARGIN = re.compile(rf"(?<![ \t])(?:[ \t]*+[{_BARS[1:]}$+\\]|[ \t]++)$", re.MULTILINE)
_MARGIN_ENDS = ["   \n", *(f"{sign}\n" for sign in _BARS[1:] + "$+\\")]
_HANGING = re.compile(r"^(?: {0,4}[\u23fa\u25cf\u2726\u23bf] {1,2})(?=\S)", re.MULTILINE)
_LEAST_LINES = 3
_SAMPLED = 40  # lines


def colours(text: str, _: TokenCount) -> Change | None:
    """Remove the escape codes of colours. Those of bold type become Markdown's stars."""
    if "\x1b" not in text:
        return None
    found = edits(_COLOUR, lambda match: f"**{match[1].strip('*')}**" if match[1] else "", text)
    return Change("a terminal's colours", 0.99, found)


def _was_wrapped(line: str, following: str, width: int) -> bool:
    """Whether the next line's first word would not have fitted. Code's own lines are indented."""
    words = following.split(maxsplit=1)
    if not line or not words:
        return False
    if following.startswith("    ") or BEGINS_ITEM.match(following.lstrip()):
        return False
    is_numbered = words[0].isdigit() and line.endswith(".")
    return not is_numbered and len(line) + 1 + len(words[0]) > width


def box(text: str, _: TokenCount) -> Change | None:
    """Take the text out of a box, and join the lines that the box wrapped."""
    rows = list(_BOXED.finditer(text)) if has_any(text, _BARS) else []
    is_table = 2 * sum(has_any(row["inside"], _BARS) for row in rows) > len(rows)
    if len(rows) < _LEAST_LINES or is_table or "```" in text[: rows[0].start()]:
        return None
    insides = [row["inside"] for row in rows]
    padding = min((len(each) - len(each.lstrip()) for each in insides if each.strip()), default=0)
    width = Counter(map(len, insides)).most_common(1)[0][0] - 2 * padding
    lines = [inside[padding:].rstrip() for inside in insides]
    starts = [min(row.start("inside") + padding, row.end("inside")) for row in rows]

    found = edits(_BORDER, "", text)
    done = rows[0].start()
    joint = ""
    for row, start, (line, following) in zip(rows, starts, pairwise([*lines, ""]), strict=True):
        if joint and done + 1 == row.start():
            end_of_last, _end, _new = found.pop()
            found.append((end_of_last, start + len(line) - len(line.lstrip()), joint))
        else:
            found.append((row.start(), start, ""))
        found.append((start + len(line), row.end(), ""))
        joint = " " * _was_wrapped(line, following, width)
        done = row.end()
    return Change("a box round the text", SURE, sorted(found))


def panes(text: str, _: TokenCount) -> Change | None:
    """Where a bar splits the screen at one column, keep the side that has more text."""
    rows = list(_TWO_PANES.finditer(text)) if "\u2502" in text else []
    columns = Counter(len(row["left"]) for row in rows)
    if max(columns.values(), default=0) < max(_LEAST_LINES, 0.8 * text.count("\n")):
        return None
    left, right = (sum(len(row[side].strip()) for row in rows) for side in ("left", "right"))
    if left > right:
        found = [(row.start() + len(row["left"].rstrip()), row.end(), "") for row in rows]
    else:
        found = [(row.start(), row.start("right"), "") for row in rows]
    return Change("a second pane beside the text", 0.8, outside_code(found, text))


def right_margin(text: str, _: TokenCount) -> Change | None:
    """Remove the padding or the sign that ends nearly all lines, such as a scroll bar."""
    lines = text.count("\n")
    if lines < _LEAST_LINES or not has_any(text, _MARGIN_ENDS):
        return None
    found = edits(_RIGHT_MARGIN, "", text)
    # A model continues a shell command or a sum so.
    chance = 0.3 if "\\\n" in text or ("+\n" in text and "  +\n" not in text) else SURE
    is_throughout = len(found) >= 0.8 * lines
    return Change("padding or signs after lines", chance, found) if is_throughout else None


def hanging_marks(text: str, _: TokenCount) -> Change | None:
    """Remove the mark that a coding agent sets before its message, and the indentation under it."""
    mark = None if text.isascii() else _HANGING.search(text)
    if not mark or "\n" + " " * len(mark[0]) not in text:  # else it may be a model's own bullet
        return None
    margin = re.compile(rf"{_HANGING.pattern}|^ {{{len(mark[0])}}}", re.MULTILINE)
    return Change("indentation or marks before lines", SURE, edits(margin, "", text))


def _is_within_word(text: str, line_end: int, count: TokenCount) -> bool:
    """A word that was cut takes fewer tokens whole than its halves do as words."""
    left = text[max(0, line_end - 20) : line_end].rpartition(" ")[2]
    right = text[line_end + 1 : line_end + 21].partition(" ")[0]
    if not (left[-1:].isalpha() and right[:1].islower()):
        return False
    return count(f" {left}{right}") < count(f" {left}") + count(f" {right}")


def cut_lines(text: str, count: TokenCount) -> Change | None:
    """Join lines that were cut at one column, even within a word."""
    lines = text.split("\n")
    width = max(map(len, lines))
    full = sum(len(line) == width for line in lines)
    if full < 2 or width not in WIDTHS:
        return None
    # Text that is wrapped between words has many lines that fall a little short.
    if 4 * sum(width - 8 <= len(line) < width - 1 for line in lines) > full:
        return None
    found: list[Edit] = []
    end = -1
    for line, following in pairwise(lines):
        end += len(line) + 1
        if following and len(line) >= width - 1:  # the shorter one lost a space at its end
            found.append((end, end + 1, " " * (width - len(line))))
    full_ends = [end for end, _, space in found[:_SAMPLED] if not space]
    within_words = sum(_is_within_word(text, end, count) for end in full_ends)
    if within_words < max(2, len(full_ends) / 4) or not text[full_ends[0] - 1].isascii():
        return None
    return Change("lines cut at a terminal's edge", 0.9 if full > 3 else 0.5, found)
