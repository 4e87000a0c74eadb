"""Markdown lists whose markers or line ends were lost, as far as their shape still shows them."""

import re
from collections.abc import Iterator

from wepa_vllm.detection.originals.spelling import Change, Edit, TokenCount

_LINE_START = re.compile(  # of an item, a heading, a comment or a fence; a sum has digits round it
    r"(?<=\S) {1,2}(?=(?P<number>\d{1,2})\. \S|(?P<mark>[-*]|#{1,6}) (?P<digit>\d)?|```)"
)
_MARKED_UP = re.compile(r"\*\*|```|^ *(?:[-*]|\d+\.) ", re.MULTILINE)
_LINE = re.compile(r"^(?=\S)(?P<title>[A-Z][^:.!?\n]{1,60}(?=:\s))?.*", re.MULTILINE)
_RENDERED = "Markdown lists that were rendered"


def on_one_line(text: str, _: TokenCount) -> Change | None:
    if "\n" in text.strip() or not any(sign in text for sign in ("1. ", " - ", " * ", "# ", "```")):
        return None
    found, expected, in_list = [], 2 if text.startswith("1. ") else 1, text.startswith(("- ", "* "))
    for match in _LINE_START.finditer(text):
        before, after = text[match.start() - 1], text[match.end() : match.end() + 5]
        if number := int(match["number"] or 0):
            if number not in (1, expected):
                continue
            expected, opens = number + 1, number == 1 or after.endswith("**")
        elif match["mark"] in ("-", "*"):
            opens = not in_list and before == ":"
            if (before.isdigit() and match["digit"]) or not (in_list or before in ".:!?*"):
                continue  # a dash or a sum
            in_list = True
        else:
            opens = before == ":" or after.startswith("##")
        found.append((match.start(), match.end(), "\n\n" if opens else "\n"))
    return Change("lists on one line", 0.7, found) if len(found) > 1 else None


def _rendered_lists(text: str) -> Iterator[list[re.Match[str]]]:
    """After a line that ends in a colon: lines that begin with a title, or that stand close."""
    items: list[re.Match[str]] | None = None
    for line in _LINE.finditer(text):
        close = items and line.start() == items[-1].end() + 1
        if items is not None and (not items or close or (line["title"] and items[0]["title"])):
            items.append(line)
            continue
        if items and len(items) > 1:
            yield items
        items = [] if line[0].rstrip().endswith(":") else None
    if items and len(items) > 1:
        yield items


def _markers(text: str, numbered: bool) -> list[Edit]:
    if ":\n" not in text or _MARKED_UP.search(text):
        return []
    found: list[Edit] = []
    for items in _rendered_lists(text):
        for number, item in enumerate(items, 1):
            bold = "**" if item["title"] and items[0]["title"] else ""
            marker = f"{number}. " if numbered else "- "
            found.append((item.start(), item.start(), marker + bold))
            if bold:
                found.append((item.end("title"), item.end("title"), bold))
    return found


def rendered_numbers(text: str, _: TokenCount) -> Change | None:
    found = _markers(text, numbered=True)
    return Change(_RENDERED, 0.45, found) if found else None


def rendered_bullets(text: str, _: TokenCount) -> Change | None:
    found = _markers(text, numbered=False)
    return Change(_RENDERED, 0.35, found) if found else None
