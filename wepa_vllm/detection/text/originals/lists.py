"""Markdown lists whose markers or line ends were lost, as far as their shape still shows them."""

import re
from collections.abc import Iterator

from wepa_vllm.detection.text.originals.emphasis import in_bold
from wepa_vllm.detection.text.originals.spelling import Change, Edit, TokenCount, has_any

_LINE_START = re.compile(  # of an item, a heading, a comment or a fence; a sum has digits round it
    r" (?<=\S ) ?(?=(?P<number>\d{1,2})\. \S|(?P<mark>[-*]|#{1,6}) (?P<digit>\d)?|```)"
)
_MARKED_UP = re.compile(r"\*\*|```|^ *(?:[-*]|\d+\.) ", re.MULTILINE)
_LINE = re.compile(r"^(?=\S)(?P<title>[A-Z][^:.!?\n]{1,60}(?=:\s))?.*", re.MULTILINE)
_BARE_NUMBER = re.compile(r"^ {0,2}(\d{1,2}) (?=[A-Z*])", re.MULTILINE)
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


def bare_numbers(text: str, _: TokenCount) -> Change | None:
    """Put back the stops that a terminal's renderer drops after the items' numbers."""
    items = list(_BARE_NUMBER.finditer(text)) if "2 " in text else []
    if len(items) < 3 or [int(item[1]) for item in items] != list(range(1, len(items) + 1)):
        return None
    return Change(_RENDERED, 0.8, [(*item.span(), f"{item[1]}. ") for item in items])


def _continues(items: list[re.Match[str]], line: re.Match[str]) -> bool:
    """Whether a line is a list's next item: it stands close, or has a title as the first does."""
    if not items:
        return True
    return line.start() == items[-1].end() + 1 or bool(line["title"] and items[0]["title"])


def _runs(text: str) -> Iterator[tuple[list[re.Match[str]], bool]]:
    """Lines that may be a list's items, and whether a line with a colon at its end led to them."""
    items: list[re.Match[str]] = []
    is_announced = False
    for line in _LINE.finditer(text):
        if (items or is_announced) and _continues(items, line):
            items.append(line)
            continue
        yield items, is_announced
        is_announced = line[0].rstrip().endswith(":")
        items = [line] if line["title"] and not is_announced else []
    yield items, is_announced


def _rendered_lists(text: str) -> tuple[list[list[re.Match[str]]], bool]:
    """The items of each list, and whether the lists were announced. Others show by their titles."""
    runs = list(_runs(text))
    if announced := [items for items, is_announced in runs if is_announced and len(items) > 1]:
        return announced, True
    titles = ((items, {item["title"] for item in items} - {None}) for items, _ in runs)
    return [items for items, different in titles if len(different) == len(items) > 2], False


def _restored(text: str, chance: float, numbered: bool, colon_is_bold: bool) -> Change | None:
    """Put back the items' markers, and the bold type of their titles."""
    if ":" not in text or "\n" not in text or _MARKED_UP.search(text):
        return None
    lists, are_announced = _rendered_lists(text)
    have_titles = any(items[0]["title"] for items in lists)
    if (colon_is_bold and not have_titles) or not (numbered or are_announced):
        return None
    if not are_announced:
        chance /= 8
    elif not have_titles:  # only the markers are at stake, and models write such lines too
        chance /= 2
    found: list[Edit] = []
    for items in lists:
        for number, item in enumerate(items, 1):
            found.append((item.start(), item.start(), f"{number}. " if numbered else "- "))
            if item["title"] and items[0]["title"]:
                found += in_bold(item.start(), item.end("title") + colon_is_bold)
    return Change(_RENDERED, chance, found)


def rendered_numbers(text: str, _: TokenCount) -> Change | None:
    """Take rendered lists for numbered ones."""
    return _restored(text, 0.4, numbered=True, colon_is_bold=False)


def rendered_numbers_and_colons(text: str, _: TokenCount) -> Change | None:
    """Take them for numbered ones whose titles were bold up to and with the colon."""
    return _restored(text, 0.22, numbered=True, colon_is_bold=True)


def rendered_bullets(text: str, _: TokenCount) -> Change | None:
    """Take rendered lists for bulleted ones."""
    return _restored(text, 0.25, numbered=False, colon_is_bold=False)
