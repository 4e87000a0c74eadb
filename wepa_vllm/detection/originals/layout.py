"""How a text was laid out: prefixes of lines, wrapping, hyphens at line ends, and spacing."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from os.path import commonprefix

from wepa_vllm.detection.originals.characters import CJK
from wepa_vllm.detection.originals.spelling import Change, Edit, TokenCount, edits, outside_code

_QUOTE_MARKS = re.compile(r"^[ \t]{0,8}>(?:[ \t]{0,3}>)*+ ?", re.MULTILINE)
# What may be a line's prefix: a short label such as "JD>" or "web-1 |", then signs and spaces.
_LINE = re.compile(
    r"^((?:[ \t]{0,8}(?:\[?[\w.@-]{1,32}\]? {0,8}[>|:\]]|REM)(?= |$))?[^\w\n]{0,200})(.*)",
    re.MULTILINE,
)
_SHARED_BY_CHANCE = re.compile(r"[^\s#/;%|>:]+$")  # such as the quote that opens each line
_BULLET = re.compile(r"(?<!\S)[-*+\u2022|]\s+$")
_ENDS_SENTENCE = re.compile(r"[.!?:\u3002\uff01\uff1f\uff1a][\"')\]*\u2019\u201d]{0,3}$")
_BEGINS_ITEM = re.compile(r"(?:[-*+\u2022|]|#{1,6}|\d{1,3}[.)]) |```")
_SET_APART = re.compile(r"1\. |\d+\. \*\*|#")  # items that Markdown has after an empty line
_FIRST_WORD = re.compile(rf"[{CJK}]|[^\s-]{{1,200}}-?|-")
_HYPHENATED = re.compile(r"(?<![^\W\d_])([^\W\d_]{1,40})[-\u2010\u00ad]$")
_IS_CJK = re.compile(rf"[{CJK}\uff01-\uff5e]")
_CODE = re.compile(r" = |\w[(\[]\w|[{}]$")
_WIDTHS = range(20, 201)
_RAGGED = 0.8  # in proportional type, a full line may have only this share of the most characters
_SPACES = re.compile(r"(?<=[^\s|]) {2,}+(?=[^\s|])")


def _runs_on(line: str, following: str) -> bool:
    """Whether a sentence plainly goes on in the next line."""
    first = following[:1]
    if not (first.islower() or _IS_CJK.match(first)):
        return False
    ended = _ENDS_SENTENCE.search(line[-4:]) or _CODE.search(line[-_WIDTHS[-1] :])
    return len(line) >= _WIDTHS[0] // 2 and not ended


def quote_marks(text: str, _: TokenCount) -> Change | None:
    if ">" not in text:
        return None
    found = outside_code(edits(_QUOTE_MARKS, "", text), text)
    # A model sets off a line or two as a quotation.
    quoted = len(found) > 2 or 2 * len(found) > text.strip().count("\n")
    return Change("quote marks before lines", 0.97 if quoted else 0.3, found)


@dataclass
class _Block:
    """Lines that begin alike, and the empty ones among them."""

    prefix: str
    lines: list[re.Match[str]] = field(default_factory=list)


def _blocks(text: str) -> Iterator[_Block]:
    block = _Block("")
    for line in _LINE.finditer(text):
        if line[2] or not block.prefix.startswith(line[1].rstrip()):
            shared = commonprefix([block.prefix, line[1]])  # noqa: RUF071  # these are no paths
            if not shared or (block.prefix.strip() and not shared.strip() and len(shared) < 2):
                yield block
                block, shared = _Block(""), line[1]
            block.prefix = shared
        if block.prefix:
            block.lines.append(line)
    yield block


def _look_wrapped(lines: list[str]) -> bool:
    width = max(map(len, lines))
    full = sum(_runs_on(a, b) and len(a) >= 0.6 * width >= _WIDTHS[0] for a, b in pairwise(lines))
    return 4 * full >= len(lines)


def _prefix_edits(block: _Block, whole: tuple[int, int]) -> list[Edit]:
    """Only of wrapped prose, or of a whole text: models lay out their lists, code and tables."""
    prefix = _SHARED_BY_CHANCE.sub("", block.prefix)
    if len(block.lines) < 2 or not prefix or all(line[0].endswith("|") for line in block.lines):
        return []
    bodies = [line[0][len(prefix) :].rstrip() for line in block.lines]
    if prefix.split()[-1:] == ["-"] or not (wrapped := _look_wrapped(bodies)):
        prefix = _BULLET.sub("", prefix)
        wrapped = _look_wrapped([line[0][len(prefix) :].rstrip() for line in block.lines])
    start, end = block.lines[0].start(), block.lines[-1].end()
    nearly_whole = prefix.strip() and end - start >= 0.9 * (whole[1] - whole[0])
    if not (wrapped or nearly_whole or (start <= whole[0] and whole[1] <= end)):
        return []
    return [(line.start(), min(line.end(), line.start() + len(prefix)), "") for line in block.lines]


def prefixes(text: str, _: TokenCount) -> Change | None:
    if "\n" not in text:
        return None
    whole = len(text) - len(text.lstrip()), len(text.rstrip())
    found = [edit for block in _blocks(text) for edit in _prefix_edits(block, whole)]
    covered = len(found) > text.strip().count("\n") * 0.8
    undone = "indentation or marks before lines"
    return Change(undone, 0.97 if covered else 0.6, outside_code(found, text))


def _hyphen_is_the_words_own(left: str, right: str, count: TokenCount) -> bool:
    return not right.islower() or count(f" {left}{right}") >= count(f" {left}") + count(f" {right}")


def _joint(line: str, following: str, count: TokenCount) -> tuple[int, str]:
    """How many characters go from the end of a wrapped line, and what takes their place."""
    if (left := _HYPHENATED.search(line[-42:])) and (right := re.match(r"\w+", following)):
        return 1, "-" if _hyphen_is_the_words_own(left[1], right[0][:40], count) else ""
    return 0, "" if _IS_CJK.match(line[-1]) and _IS_CJK.match(following) else " "


def wrapping(text: str, count: TokenCount) -> Change | None:
    """Join lines where the next word would not have fitted."""
    raw = text.split("\n")
    lines = [line.rstrip() for line in raw]
    pairs = [(line, following.lstrip()) for line, following in pairwise(lines)]
    broken = sorted(len(line) for line, following in pairs if _runs_on(line, following))
    if not broken or broken[len(broken) // 2] not in _WIDTHS:
        return None
    typical = broken[len(broken) // 2]
    width = max(size for size in map(len, lines) if size <= typical * 1.25)
    full = sum(size >= _RAGGED * width for size in broken)
    if sum(len(line) > 1.25 * width for line in lines) > full / 2:
        return None

    found: list[Edit] = []
    spaced, start, hyphens = "\n\n" in text, 0, False
    for (line, following), whole, after in zip(pairs, raw, lines[1:], strict=False):
        end, start = start + len(line), start + len(whole) + 1
        word = _FIRST_WORD.match(following)
        if not line or not word:
            continue
        ended = _ENDS_SENTENCE.search(line[-4:])
        if _BEGINS_ITEM.match(following):
            if not spaced and (line.endswith(":") or _SET_APART.match(following)):
                found.append((end, start, "\n\n"))
        elif len(line) + 1 + len(word[0]) > width or (not ended and len(line) >= _RAGGED * width):
            cut, joint = _joint(line, following, count)
            found.append((end - cut, start + len(after) - len(following), joint))
            hyphens |= bool(cut and not joint)
        elif ended and not spaced:  # a page sets paragraphs apart with no empty line
            found.append((end, start, "\n\n"))
    undone = "wrapped lines" + " and hyphens at their ends" * hyphens
    return Change(undone, 0.98 if full > 2 else 0.5, outside_code(found, text))


def runs_of_spaces(text: str, _: TokenCount) -> Change | None:
    if "  " not in text:
        return None
    found = outside_code(edits(_SPACES, " ", text), text)
    # Models line up the comments in their code.
    in_prose = sum(text[end].isalnum() for _, end, _ in found)
    return Change("runs of spaces", 0.96 if in_prose > 1 else 0.5 if in_prose else 0.04, found)
