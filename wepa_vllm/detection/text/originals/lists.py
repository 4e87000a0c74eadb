"""Markdown lists whose markers or line ends were lost, as far as their shape still shows them."""

import re
from collections.abc import Iterator

from wepa_vllm.detection.text.originals.spelling import Change, Edit, TokenCount, has_any

_LINE_START = re.compile(  # of an item, a heading, a comment or a fence; a sum has digits round it
    r" (?<=\S ) ?(?=(?P<number>\d{1,2})\. \S|(?P<mark>[-*]|#{1,6}) (?P<digit>\d)?|```)"
)
_MARKED_UP = re.compile(r"\*\*|```|^ *(?:[-*]|\d+\.) ", re.MULTILINE)
_LINE = re.compile(r"^(?=\S)(?P<title>[A-Z][^:.!?\n]{1,60}(?=:\s))?.*", re.MULTILINE)
_RENDERED = "Markdown lists that were rendered"


def on_one_line(text: str, _: TokenCount) -> Change | None:
    """Break a text that was joined into one line before its items, headings and fences."""
    if "\n" in text.strip() or not has_any(text, ("1. ", " - ", " * ", "# ", "```")):
        return None
    found = []
    next_number = 2 if text.startswith("1. ") else 1
    in_list = text.startswith(("- ", "* "))
    for match in _LINE_START.finditer(text):
        before = text[match.start() - 1]
        after = text[match.end() : match.end() + 5]
        if number := int(match["number"] or 0):
            if number not in (1, next_number):
                continue
            next_number = number + 1
            opens_paragraph = number == 1 or after.endswith("**")
        elif match["mark"] in ("-", "*"):
            is_sum = before.isdigit() and match["digit"]
            is_dash = not in_list and before not in ".:!?*"
            if is_sum or is_dash:
                continue
            opens_paragraph = not in_list and before == ":"
            in_list = True
        else:
            opens_paragraph = before == ":" or after.startswith("##")
        found.append((match.start(), match.end(), "\n\n" if opens_paragraph else "\n"))
    return Change("lists on one line", 0.7, found) if len(found) > 1 else None


def _continues(items: list[re.Match[str]], line: re.Match[str]) -> bool:
    """Whether a line is a list's next item: it stands close, or has a title as the first does."""
    if not items:
        return True
    return line.start() == items[-1].end() + 1 or bool(line["title"] and items[0]["title"])


def _rendered_lists(text: str) -> Iterator[list[re.Match[str]]]:
    """The items of each list of two or more that follows a line with a colon at its end."""
    items: list[re.Match[str]] | None = None  # None outside a list
    for line in _LINE.finditer(text):
        if items is not None and _continues(items, line):
            items.append(line)
            continue
        if items and len(items) > 1:
            yield items
        items = [] if line[0].rstrip().endswith(":") else None
    if items and len(items) > 1:
        yield items


def _markers(text: str, numbered: bool) -> list[Edit]:
    """Edits that put back the items' markers, and the bold type of their titles."""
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
    """Take rendered lists for numbered ones."""
    found = _markers(text, numbered=True)
    return Change(_RENDERED, 0.45, found) if found else None


def rendered_bullets(text: str, _: TokenCount) -> Change | None:
    """Take rendered lists for bulleted ones."""
    found = _markers(text, numbered=False)
    return Change(_RENDERED, 0.35, found) if found else None
