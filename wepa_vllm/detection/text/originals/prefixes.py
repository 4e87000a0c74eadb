"""What was put before each line: quote marks, indentation, comment signs and log labels."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from os.path import commonprefix

from wepa_vllm.detection.text.originals.spelling import (
    SURE,
    Change,
    Edit,
    TokenCount,
    edits,
    outside_code,
)
from wepa_vllm.detection.text.originals.wrapping import WIDTHS, runs_on

_QUOTE_MARKS = re.compile(r"^[ \t]{0,8}>(?:[ \t]{0,3}>)*+ ?", re.MULTILINE)
# A short label, such as "JD>" or "web-1 |", a batch file's comment, or pytest's sign of an error
_LABEL = r"\[?[\w.@-]{1,32}\]? {0,8}[>|:\]]|REM|E(?=   )"
# What may be a line's prefix: a label, then signs and spaces.
_LINE = re.compile(
    rf"^(?P<prefix>(?:[ \t]{{0,8}}(?:{_LABEL})(?= |$))?[^\w\n]{{0,200}})(?P<rest>.*)", re.MULTILINE
)
_SHARED_BY_CHANCE = re.compile(r"[^\s#/;%|>:]+$")  # such as the quote that opens each line
_BULLET = re.compile(r"(?:(?<!\S)[-*+\u2022]|^\s*\|)\s+$")


def quote_marks(text: str, _: TokenCount) -> Change | None:
    """Remove the ">" of a quoted e-mail. A model too sets off a line or two as a quotation."""
    if ">" not in text:
        return None
    found = outside_code(edits(_QUOTE_MARKS, "", text), text)
    is_quoted = len(found) > 2 or 2 * len(found) > text.strip().count("\n")
    return Change("quote marks before lines", SURE if is_quoted else 0.3, found)


@dataclass
class _Block:
    """Lines that begin alike, and the empty ones among them."""

    prefix: str
    lines: list[re.Match[str]] = field(default_factory=list)

    def look_wrapped_after(self, prefix: str) -> bool:
        """Whether a quarter of the lines are long, and break off in the middle of a sentence."""
        bodies = [line[0][len(prefix) :].rstrip() for line in self.lines]
        long_enough = 0.6 * max(map(len, bodies))
        broken = sum(
            runs_on(body, following) and len(body) >= long_enough >= WIDTHS[0]
            for body, following in pairwise(bodies)
        )
        return 4 * broken >= len(bodies)


def _blocks(text: str) -> Iterator[_Block]:
    block = _Block("")
    for line in _LINE.finditer(text):
        if not (block.prefix or line["prefix"]):  # as most lines are
            continue
        if line[0].strip() == "*/":  # it closes a comment whose other lines begin with " * "
            continue
        is_empty_in_block = not line["rest"] and block.prefix.startswith(line["prefix"].rstrip())
        if not is_empty_in_block:
            shared = commonprefix([block.prefix, line["prefix"]])  # noqa: RUF071  # no paths
            only_a_space_is_left = block.prefix.strip() and not shared.strip() and len(shared) < 2
            if not shared or only_a_space_is_left:
                yield block
                block = _Block(line["prefix"])
            else:
                block.prefix = shared
        if block.prefix:
            block.lines.append(line)
    yield block


def _prefix_edits(block: _Block, text_start: int, text_end: int) -> list[Edit]:
    """Remove a block's prefix, if the block is wrapped prose or about the whole text.

    Other blocks stay, since models lay out their own lists, code and tables.
    """
    if len(block.lines) < 2:
        return []
    prefix = _SHARED_BY_CHANCE.sub("", block.prefix)
    is_table = all(line[0].endswith("|") for line in block.lines)
    if not prefix or is_table:
        return []
    has_empty_line = any(line[0].rstrip() == prefix.rstrip() for line in block.lines[:-1])
    is_gutter = has_empty_line or block.look_wrapped_after(prefix)
    if prefix.split()[-1:] == ["-"] or not is_gutter:
        prefix = _BULLET.sub("", prefix)  # the bullets are the text's own

    start = block.lines[0].start()
    end = block.lines[-1].end()
    is_whole = start <= text_start and text_end <= end
    is_nearly_whole = prefix.strip() and end - start >= 0.9 * (text_end - text_start)
    if not (is_whole or is_nearly_whole or block.look_wrapped_after(prefix)):
        return []
    return [(line.start(), min(line.end(), line.start() + len(prefix)), "") for line in block.lines]


def shared_prefixes(text: str, _: TokenCount) -> Change | None:
    """Remove whatever the lines of a block all begin with."""
    if "\n" not in text:
        return None
    start = len(text) - len(text.lstrip())
    end = len(text.rstrip())
    found = [edit for block in _blocks(text) for edit in _prefix_edits(block, start, end)]
    on_most_lines = len(found) > text.strip().count("\n") * 0.8
    chance = SURE if on_most_lines else 0.6
    return Change("indentation or marks before lines", chance, outside_code(found, text))
