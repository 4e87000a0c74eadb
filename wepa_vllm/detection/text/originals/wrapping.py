"""How a text was fitted to a page: wrapped lines, hyphens at their ends, and extra spaces."""

import re
from collections import defaultdict
from itertools import groupby, pairwise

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

_NARROWEST_IN_WIDE_LETTERS = 10
_CHARACTERS_A_RUN = 250  # of spaces, at most, in a text that was justified or typed so
_ALIKE = 0.15  # blocks whose typical lines differ by less than this share have one width

# With the stops of Chinese, Arabic, Urdu, Hindi, Armenian, Ethiopic, Khmer and Burmese
_STOPS = r".!?:\u3002\uff01\uff1f\uff1a\u061f\u06d4\u0964\u0965\u0589\u1362\u17d4\u104b"
_ENDS_SENTENCE = re.compile(rf"[{_STOPS}][\"')\]*\u2019\u201c\u201d\u00bb\u00ab\u300d]{{0,3}}$")
# Chinese and Japanese have no spaces. Korean has them, and is wrapped there.
_HAN_AND_KANA = r"\u2e80-\u2fff\u3001-\u312f\u3190-\u9fff\uf900-\ufaff\uff01-\uff5e"
# Thai, Lao, Burmese and Khmer have them only between phrases.
_IS_THAI_OR_LIKE = re.compile(r"[\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff]")
BEGINS_ITEM = re.compile(r"(?:[-*+\u2022|]|#{1,6}|\d{1,3}[.)]) |```")
_SET_APART = re.compile(r"1\. |\d+\. \*\*|#|```\w")  # items that Markdown has after an empty line
_FIRST_WORD = re.compile(rf"[{_HAN_AND_KANA}]|[^\s-]{{1,200}}-?|-")
_FIRST_SYLLABLE = re.compile(r"[A-Za-z][a-z]{1,8}?(?<=[a-z]{2})(?=[^aeiou\W][aeiou][a-z])")
_HYPHENATED = re.compile(r"(?<![^\W\d_])([^\W\d_]{1,40})[-\u2010\u00ad]$")
_SPLIT_WORD = re.compile(r"(?<![^\W\d_])([^\W\d_]{1,40})-\n(?=([^\W\d_]{1,40}))")
_IS_UNSPACED = re.compile(rf"[{_HAN_AND_KANA}]")
_IS_WIDE = re.compile(rf"[{CJK}]")
_CODE = re.compile(r" = |\w[(\[]\w|[{}]$")
_STOP_AND_ONE = re.compile(r"[^\W\d][.!?] \w")
_STOP_AND_TWO = re.compile(r"[^\W\d][.!?]  \w")
# It looks behind only after the spaces, since a pattern that opens with a literal is found sooner.
_SPACES = re.compile(r"  (?<=[^\s|]  ) *+(?=[^\s|])")


def _ends_sentence(line: str) -> bool:
    return bool(_ENDS_SENTENCE.search(line[-4:]))


def runs_on(line: str, following: str) -> bool:
    """Whether a sentence plainly goes on in the next line. Many scripts have no capitals."""
    first = following[:1]
    is_letter = first.isalpha() or _IS_UNSPACED.match(first) or _IS_THAI_OR_LIKE.match(first)
    if not is_letter or first.isupper():
        return False
    is_complete = _ends_sentence(line) or _CODE.search(line[-WIDTHS[-1] :])
    return len(line) >= WIDTHS[0] // 2 and not is_complete


def _typical(broken: list[str]) -> int | None:
    """The usual length of lines that run on, if text is wrapped at such a width."""
    if not broken:
        return None
    middle = sorted(broken, key=len)[len(broken) // 2]
    narrowest = _NARROWEST_IN_WIDE_LETTERS if _IS_WIDE.search(middle) else WIDTHS[0]
    return len(middle) if narrowest <= len(middle) <= WIDTHS[-1] else None


def _widths(lines: list[str]) -> tuple[list[int], int]:
    """The width that each line was wrapped at, or 0 if it was not, and how many lines fill theirs.

    Each block between empty lines is judged by itself. One that is too short to show its width is
    taken to have that of the last block that did, and blocks that are alike share what they show.
    """
    blocks = [list(some) for _, some in groupby(lines, bool)]
    broken = [[a for a, b in pairwise(block) if runs_on(a, b.lstrip())] for block in blocks]
    typical = _typical([line for some in broken for line in some])
    if not any(broken):
        return [], 0
    members: dict[int, list[int]] = defaultdict(list)  # blocks' numbers, by their typical line
    for number, some in enumerate(broken):
        own = _typical(some) if len(some) > 1 or typical is None else None
        if own:
            known = filter(None, [typical, *members])
            typical = next((each for each in known if abs(own - each) <= _ALIKE * each), own)
        members[typical or 0].append(number)

    widths = [0] * len(blocks)
    all_full = 0
    for typical, numbers in members.items():
        sizes = [len(line) for number in numbers for line in blocks[number]]
        width = max((size for size in sizes if size <= typical * _OVERLONG), default=0)
        fitting = (len(line) / max(width, 1) for number in numbers for line in broken[number])
        full = sum(_RAGGED <= share <= 1 for share in fitting)
        overlong = sum(size > _OVERLONG * width for size in sizes)
        if width and (full > 2 or overlong <= full / 2):
            all_full += full
            for number in numbers:
                widths[number] = width
    return [width for width, block in zip(widths, blocks, strict=True) for _ in block], all_full


def _hyphen_belongs_to_word(left: str, right: str, count: TokenCount) -> bool:
    """A word that was split takes fewer tokens whole than its halves do as words.

    A name may take as many, and seldom has a small letter after a hyphen.
    """
    apart = count(f" {left}") + count(f" {right}") + left.istitle()
    return not right.islower() or count(f" {left}{right}") >= apart


def _joint(line: str, following: str, width: int, count: TokenCount) -> tuple[int, str]:
    """How many characters go from the end of a wrapped line, and what takes their place."""
    left = _HYPHENATED.search(line[-42:])
    right = re.match(r"\w+", following)
    if left and right:
        return 1, "-" if _hyphen_belongs_to_word(left[1], right[0][:40], count) else ""
    sides = line[-1], following[0]
    if all(map(_IS_UNSPACED.match, sides)):
        return 0, ""
    # Where a line may be cut anywhere, only one that is not full was broken at a space.
    may_be_cut = any(map(_IS_UNSPACED.match, sides)) or all(map(_IS_THAI_OR_LIKE.match, sides))
    return 0, "" if may_be_cut and len(line) >= width else " "


def _ends_paragraph(line: str, following: str, width: int) -> bool:
    """Whether a short line had an empty one after it, as a heading or a greeting has."""
    if _ends_sentence(line) or line.endswith("**") or following.startswith("**"):
        return True
    opens_prose = following[:1].isupper() and len(following) >= _RAGGED * width
    return opens_prose and not _CODE.search(line[-WIDTHS[-1] :])


def wrapped_lines(text: str, count: TokenCount) -> Change | None:
    """Join lines where the next word would not have fitted, and restore paragraph breaks."""
    raw_lines = text.split("\n")
    widths, full_lines = _widths([line.rstrip() for line in raw_lines])
    if not any(widths):
        return None

    lost_empty_lines = "\n\n" not in text  # as a page sets paragraphs apart by other means
    splits = _SPLIT_WORD.findall(text)
    hyphenates = any(not _hyphen_belongs_to_word(left, right, count) for left, right in splits[:20])
    found: list[Edit] = []
    removed_hyphens = False
    next_start = 0
    for (raw, raw_following), width in zip(pairwise(raw_lines), widths, strict=False):
        line = raw.rstrip()
        following = raw_following.strip()
        end = next_start + len(line)
        next_start += len(raw) + 1
        word = _FIRST_WORD.match(following)
        if not line or not word or len(line) > _OVERLONG * width:
            continue
        syllable = _FIRST_SYLLABLE.match(following) if hyphenates else None
        least = len(syllable[0]) + 1 if syllable else len(word[0])
        word_would_not_fit = len(line) + 1 + least > width
        breaks_off = len(line) >= _RAGGED * width and not _ends_sentence(line)
        if BEGINS_ITEM.match(following):
            if lost_empty_lines and (line.endswith(":") or _SET_APART.match(following)):
                found.append((end, next_start, "\n\n"))
        elif word_would_not_fit or breaks_off:
            cut, joint = _joint(line, following, width, count)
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
    # Writers and models both leave the odd one, which then costs only a token or two.
    is_throughout = before_words > max(1, len(text) / _CHARACTERS_A_RUN)
    after_each_stop = not _STOP_AND_ONE.search(text) and _STOP_AND_TWO.search(text)
    if is_throughout or after_each_stop:
        return Change("runs of spaces", 0.96 if is_throughout else 0.5, found)
    chance = 0.1 if before_words else DOUBTFUL
    return Change("runs of spaces", chance, found)


def doubled_line_ends(text: str, _: TokenCount) -> Change | None:
    """Halve the line ends, if all come in pairs, even between paragraphs or lines of code."""
    is_spread_out = "\n\n\n\n" in text or text.count("\n\n    ") > 4
    if not is_spread_out or "\n" in text.strip().replace("\n\n", ""):
        return None
    return Change("doubled line ends", 0.9, edits(re.compile("\n\n"), "\n", text))
