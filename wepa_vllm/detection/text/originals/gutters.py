"""Gutters that differ from line to line: line numbers, a log's times, and the signs of a diff."""

import re
from itertools import pairwise
from os.path import commonprefix

from wepa_vllm.detection.text.originals.spelling import (
    DOUBTFUL,
    SURE,
    Change,
    Edit,
    TokenCount,
    edits,
    outside_code,
)

_LEAST_LINES = 3
_MOST = 0.8  # of the lines
# Before the number there may be a border, grep's name of a file, or what `git blame` prints.
_NUMBERED = re.compile(
    r"^(?:[ |\u2502\u2503]{0,12}L?|[\w./-]{1,200}[:-]|\^?[0-9a-f]{7,40} \([^()\n]{1,80} )"
    r"(?P<number>\d{1,7})(?![:.]\d\d\b)(?=[\s|\u2502\u2503:\u2192).>+-]|$)(?P<rest>.*)",
    re.MULTILINE,
)
_SEPARATOR = re.compile(r" *\t| *[|\u2502\u2503:\u2192).>][ \t]?| *")
_BAR_WITH_NO_NUMBER = re.compile(r"^ {2,12}[\u2502\u2503] ?", re.MULTILINE)  # before a wrapped line
_OF_A_LIST = (". ", ") ", ": ", ".\t")
_TIMED = re.compile(r"^[^\n]{0,60}?\d\d:\d\d:\d\d[^\n]{0,60}", re.MULTILINE)
# The seconds since a start, as `docker build` and `dmesg` give them, or a chat's minute and name
_SHORT_TIME = re.compile(
    r"^(?:#\d{1,3} \d{1,5}\.\d{1,3}|\[ {0,8}\d{1,8}\.\d{3,9}s?\]|\[?\d\d:\d\d\]? <\S{1,32}>) ?",
    re.MULTILINE,
)
_LEVEL = re.compile(r"\W{0,4}(?:DEBUG|INFO|WARNING|WARN|ERROR)\b[\]:]? ?")
_DIFF_LINE = re.compile(
    r"^(?:(?P<header>diff --git |index [0-9a-f]{7}|(?:new|deleted) file mode |--- \S|\+\+\+ \S"
    r"|@@|\\ No newline|\*\*\* [A-Z]).*\n?|(?P<removed>-).*\n?|(?P<added>\+)| )",
    re.MULTILINE,
)
_BULLETED = re.compile(r" \S")
_HUNK = re.compile(r"^(?:@@ -\d|\*\*\* (?:Add|Update) File)", re.MULTILINE)
_OF_GIT = re.compile(r"^(?:index [0-9a-f]{7,40}\.\.|--- /dev/null)", re.MULTILINE)


def _separator(rests: list[str]) -> str:
    """What stands between each number and its line. An empty line may have lost some of it."""
    filled = [rest for rest in rests if len(rest.strip()) > 1]
    found = _SEPARATOR.match(commonprefix(filled))  # noqa: RUF071  # no paths
    return found[0] if found else ""


def _after_numbers(lines: list[re.Match[str]], text: str) -> tuple[list[int], str]:
    """Where the separator begins in each line, and what it is.

    Numbers that are aligned on the left are padded to one width.
    """
    width = max(line.end("number") - line.start() for line in lines)
    padded = [(line, min(line.start() + width, line.end())) for line in lines]
    is_padded = not any(text[line.end("number") : stop].strip() for line, stop in padded)
    if is_padded and (separator := _separator([text[stop : line.end()] for line, stop in padded])):
        return [stop for _, stop in padded], separator
    return [line.end("number") for line in lines], _separator([line["rest"] for line in lines])


def line_numbers(text: str, _: TokenCount) -> Change | None:
    """Remove numbers that count the lines. A model's own list numbers no empty or indented line."""
    lines = list(_NUMBERED.finditer(text)) if text.count("\n") >= _LEAST_LINES - 1 else []
    alone = [line for line in lines if not line["rest"]]
    if 2 * len(alone) > len(lines) > 0.4 * text.count("\n"):
        lines = alone
    if len(lines) < _LEAST_LINES:
        return None
    steps = [int(after["number"]) - int(before["number"]) for before, after in pairwise(lines)]
    spanned = text.count("\n", lines[0].start(), lines[-1].end()) + 1
    starts_of_lines = {line.start() for line in lines}
    bars = edits(_BAR_WITH_NO_NUMBER, "", text)
    wrapped = [edit for edit in bars if edit[0] not in starts_of_lines]
    if steps.count(1) < len(steps) / 2 or len(lines) + len(wrapped) < spanned / 2:
        return None
    if not any(line["rest"] for line in lines):  # a web page gives each number a line of its own
        found = [(line.start(), min(line.end() + 1, len(text)), "") for line in lines]
        return Change("line numbers", 0.6, found) if spanned > len(lines) + 2 else None
    starts, separator = _after_numbers(lines, text)
    ends = [
        min(start + len(separator), line.end()) for start, line in zip(starts, lines, strict=True)
    ]
    openings = [text[end : min(end + 1, line.end())] for end, line in zip(ends, lines, strict=True)]
    is_like_a_list = sum(not opening.strip() for opening in openings) < 2
    is_labelled = not lines[0][0].lstrip()[0].isdigit()
    has_markers = separator in _OF_A_LIST or all(line["rest"][:3] == " - " for line in lines)
    if not separator or (is_like_a_list and has_markers and not is_labelled):
        return None
    found = [(line.start(), end, "") for line, end in zip(lines, ends, strict=True)]
    is_table = lines[0][0].startswith("|") or (separator == "\t" and "\t" in lines[0]["rest"][2:])
    chance = DOUBTFUL if is_table else 0.6 if is_like_a_list else SURE
    return Change("line numbers", chance, outside_code(sorted(found + wrapped), text))


def times(text: str, _: TokenCount) -> Change | None:
    """Remove what a log put before each line: all that they share, if any digit counts as 0."""
    lines = list(_TIMED.finditer(text)) if text.count(":") >= 2 * _LEAST_LINES else []
    if len(lines) < max(_LEAST_LINES, _MOST * text.count("\n")):
        return None
    shapes = [re.sub(r"\d", "0", line[0]) + " " for line in lines]
    shared = commonprefix(shapes)  # noqa: RUF071  # no paths
    if "00:00:00" not in shared:
        return None
    width = shared.rfind(" ") + 1
    found: list[Edit] = []
    for line in lines:
        level = _LEVEL.match(line[0], width)
        end = line.start() + (level.end() if level else width)
        found.append((line.start(), min(end, line.end()), ""))
    is_of_a_machine = "0000-00" in shared or "00:00:00.0" in shared  # a model writes transcripts
    return Change("a log's times before lines", 0.9 if is_of_a_machine else 0.3, found)


def short_times(text: str, _: TokenCount) -> Change | None:
    """Remove times that are no time of day, or have no seconds."""
    found = edits(_SHORT_TIME, "", text) if text.count("\n") >= _LEAST_LINES - 1 else []
    if len(found) < max(_LEAST_LINES, _MOST * text.count("\n")):
        return None
    return Change("a log's times before lines", 0.9, found)


def _padding(added: list[re.Match[str]], text: str) -> int:
    """The spaces, two at most, that a coding agent sets between each sign and its line."""
    openings = [text[line.end() : line.end() + 2] for line in added]
    filled = (each for each in openings if "\n" not in each and len(each) == 2)
    return min((len(each) - len(each.lstrip(" ")) for each in filled), default=0)


def diff_signs(text: str, _: TokenCount) -> Change | None:
    """Keep the new side of a diff. Models write diffs too, but in a fence and with no hashes."""
    if "\n+++ /dev/null" in text and text.count("\n+") == 1:  # a file was deleted
        return Change("the signs of a diff", SURE, edits(re.compile("^-", re.MULTILINE), "", text))
    if text.count("\n+") < _LEAST_LINES - 1:
        return None
    lines = list(_DIFF_LINE.finditer(text))
    hunk = _HUNK.search(text)
    added = [line for line in lines if line["added"]]
    are_bullets = all(_BULLETED.match(text, line.end()) for line in added)
    if not hunk and (are_bullets or len(lines) < _MOST * text.count("\n")):
        return None
    padding = 0 if hunk else _padding(added, text)
    found: list[Edit] = []
    for line in lines:
        after = text[line.end() : line.end() + padding] if len(line[0]) == 1 else ""
        found.append((line.start(), line.end() + len(after) - len(after.lstrip(" ")), ""))
    if "```diff" in text:
        return Change("the signs of a diff", DOUBTFUL, found)
    return Change("the signs of a diff", 0.5 if hunk and not _OF_GIT.search(text) else SURE, found)
