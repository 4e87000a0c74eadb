"""How a text was fitted to a page: wrapped lines, hyphens at their ends, and extra spaces."""

import re
from itertools import pairwise

from wepa_vllm.detection.text.originals.characters import CJK
from wepa_vllm.detection.text.originals.spelling import (
    DOUBTFUL,
    SURE,
    Change,
    Edit,
    TokenCount,
    edits,
    outside_code,
)

WIDTHS = range(20, 201)  # characters in a line, at which text is wrapped
_RAGGED = 0.8  # in proportional type, a full line may have only this share of the most characters
_OVERLONG = 1.25  # a line this many times as long as a typical one was not wrapped with it

_ENDS_SENTENCE = re.compile(r"[.!?:\u3002\uff01\uff1f\uff1a][\"')\]*\u2019\u201d]{0,3}$")
_BEGINS_ITEM = re.compile(r"(?:[-*+\u2022|]|#{1,6}|\d{1,3}[.)]) |```")
_SET_APART = re.compile(r"1\. |\d+\. \*\*|#|```\w")  # items that Markdown has after an empty line
_FIRST_WORD = re.compile(rf"[{CJK}]|[^\s-]{{1,200}}-?|-")
_FIRST_SYLLABLE = re.compile(r"[A-Za-z][a-z]{1,8}?(?<=[a-z]{2})(?=[^aeiou\W][aeiou][a-z])")
_HYPHENATED = re.compile(r"(?<![^\W\d_])([^\W\d_]{1,40})[-\u2010\u00ad]$")
_SPLIT_WORD = re.compile(r"(?<![^\W\d_])([^\W\d_]{1,40})-\n(?=([^\W\d_]{1,40}))")
_IS_CJK = re.compile(rf"[{CJK}\uff01-\uff5e]")
_CODE = re.compile(r" = |\w[(\[]\w|[{}]$")
_SPACES = re.compile(r"(?<=[^\s|]) {2,}+(?=[^\s|])")


def _ends_sentence(line: str) -> bool:
    return bool(_ENDS_SENTENCE.search(line[-4:]))


def runs_on(line: str, following: str) -> bool:
    """Whether a sentence plainly goes on in the next line."""
    first = following[:1]
    if not (first.islower() or _IS_CJK.match(first)):
        return False
    is_complete = _ends_sentence(line) or _CODE.search(line[-WIDTHS[-1] :])
    return len(line) >= WIDTHS[0] // 2 and not is_complete


def _wrapped_at(lines: list[str]) -> tuple[int, int] | None:
    """The width that the lines were wrapped at and how many fill it, or None if they were not."""
    broken = sorted(len(line) for line, after in pairwise(lines) if runs_on(line, after.lstrip()))
    if not broken:
        return None
    typical = broken[len(broken) // 2]
    if typical not in WIDTHS:
        return None
    width = max(size for size in map(len, lines) if size <= typical * _OVERLONG)
    full = sum(size >= _RAGGED * width for size in broken)
    overlong = sum(len(line) > _OVERLONG * width for line in lines)
    return None if overlong > full / 2 else (width, full)


def _hyphen_belongs_to_word(left: str, right: str, count: TokenCount) -> bool:
    """A word that was split takes fewer tokens whole than its halves do as words.

    A name may take as many, and seldom has a small letter after a hyphen.
    """
    apart = count(f" {left}") + count(f" {right}") + left.istitle()
    return not right.islower() or count(f" {left}{right}") >= apart


def _joint(line: str, following: str, count: TokenCount) -> tuple[int, str]:
    """How many characters go from the end of a wrapped line, and what takes their place."""
    left = _HYPHENATED.search(line[-42:])
    right = re.match(r"\w+", following)
    if left and right:
        return 1, "-" if _hyphen_belongs_to_word(left[1], right[0][:40], count) else ""
    return 0, "" if _IS_CJK.match(line[-1]) and _IS_CJK.match(following) else " "


def _ends_paragraph(line: str, following: str, width: int) -> bool:
    """Whether a short line had an empty one after it, as a heading or a greeting has."""
    if _ends_sentence(line) or line.endswith("**") or following.startswith("**"):
        return True
    opens_prose = following[:1].isupper() and len(following) >= _RAGGED * width
    return opens_prose and not _CODE.search(line[-WIDTHS[-1] :])


def wrapped_lines(text: str, count: TokenCount) -> Change | None:
    """Join lines where the next word would not have fitted, and restore paragraph breaks."""
    raw_lines = text.split("\n")
    wrapping = _wrapped_at([line.rstrip() for line in raw_lines])
    if wrapping is None:
        return None
    width, full_lines = wrapping

    lost_empty_lines = "\n\n" not in text  # as a page sets paragraphs apart by other means
    splits = _SPLIT_WORD.findall(text)
    hyphenates = any(not _hyphen_belongs_to_word(left, right, count) for left, right in splits[:20])
    found: list[Edit] = []
    removed_hyphens = False
    next_start = 0
    for raw, raw_following in pairwise(raw_lines):
        line = raw.rstrip()
        following = raw_following.strip()
        end = next_start + len(line)
        next_start += len(raw) + 1
        word = _FIRST_WORD.match(following)
        if not line or not word:
            continue
        syllable = _FIRST_SYLLABLE.match(following) if hyphenates else None
        least = len(syllable[0]) + 1 if syllable else len(word[0])
        no_room_for_word = len(line) + 1 + least > width
        breaks_off = len(line) >= _RAGGED * width and not _ends_sentence(line)
        if _BEGINS_ITEM.match(following):
            if lost_empty_lines and (line.endswith(":") or _SET_APART.match(following)):
                found.append((end, next_start, "\n\n"))
        elif no_room_for_word or breaks_off:
            cut, joint = _joint(line, following, count)
            indent = len(raw_following) - len(raw_following.lstrip())
            found.append((end - cut, next_start + indent, joint))
            removed_hyphens |= bool(cut and not joint)
        elif lost_empty_lines and _ends_paragraph(line, following, width):
            found.append((end, next_start, "\n\n"))
    undone = "wrapped lines and hyphens at their ends" if removed_hyphens else "wrapped lines"
    return Change(undone, 0.98 if full_lines > 2 else 0.5, outside_code(found, text))


def split_words(text: str, count: TokenCount) -> Change | None:
    """Join the words that are split over two lines, where the lines are otherwise joined."""
    if "-\n" not in text:
        return None
    found = [
        (match.end(1), match.end(), "-" * _hyphen_belongs_to_word(match[1], match[2], count))
        for match in _SPLIT_WORD.finditer(text)
    ]
    return Change("hyphens at the ends of lines", SURE, outside_code(found, text))


def runs_of_spaces(text: str, _: TokenCount) -> Change | None:
    """Shorten them to one space. Only those before words count, as models line up comments."""
    if "  " not in text:
        return None
    found = outside_code(edits(_SPACES, " ", text), text)
    before_words = sum(text[end].isalnum() for _, end, _ in found)
    chance = 0.96 if before_words > 1 else 0.5 if before_words else DOUBTFUL
    return Change("runs of spaces", chance, found)
