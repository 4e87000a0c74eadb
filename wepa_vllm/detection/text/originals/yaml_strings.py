"""Strings of several lines in a YAML file, which are folded, indented and quoted."""

import re
from collections.abc import Iterator

import yaml

from wepa_vllm.detection.text.originals.spelling import SURE, Change, Edit, TokenCount, outside_code

# A field, and the lines under it that are empty or indented further than its name.
# Prose has "Note: ..." too, so only a name in small letters may have a value with no quotes.
_FIELD = re.compile(
    r"^(?P<indent> {0,40})(?:(?P<item>- )?"
    r"(?:[a-z_][\w.-]{0,60}:|\"?[\w. -]{1,60}\"?:(?= ['\"|>]))|-) "
    r"(?P<value>[^\s\[{&*!#].*+(?:\n++(?:(?P=indent)(?(item)   | ).*+|['\"]$))++)",
    re.MULTILINE,
)
_WORD = re.compile(r"[A-Za-z0-9]+")
_FARTHEST = 200  # characters between two words


def _decoded(source: str) -> str | None:
    """The string that a field's value stands for."""
    try:
        tokens = yaml.scan(f"name: {source}\n")
        values = (token for token in tokens if isinstance(token, yaml.ScalarToken))
        next(values)  # the name
        found = next(values)
    except (yaml.YAMLError, StopIteration, ValueError, OverflowError):
        return None
    end = found.end_mark
    is_all_read = end is not None and end.index >= len(source)
    return str(found.value).rstrip("\n") if is_all_read else None


def _between_words(text: str, start: int, end: int, new: str) -> Iterator[Edit]:
    """Edits that make `new` of a stretch of the text, and leave its words where they stand."""
    done = 0
    for word in _WORD.finditer(new):
        place = text.find(word[0], start, min(end, start + _FARTHEST + len(word[0])))
        if place >= 0:
            if text[start:place] != new[done : word.start()]:
                yield start, place, new[done : word.start()]
            start = place + len(word[0])
            done = word.end()
    yield start, end, new[done:]


def _strings(text: str) -> Iterator[tuple[re.Match[str], str]]:
    """Each field that holds a string of several lines, with that string."""
    position = 0
    budget = 4 * len(text)  # of characters to decode, which keeps the time linear
    while budget > 0 and (field := _FIELD.search(text, position)):
        budget -= len(field[0])
        value = _decoded(field["value"])
        is_item_of_markdown = (
            field[0].lstrip()[2:] == field["value"] and field["value"][0] not in "'\"|>"
        )
        if value is None or is_item_of_markdown:
            position = field.start("value")
        else:
            yield field, value
            position = field.end()


def strings(text: str, _: TokenCount) -> Change | None:
    """Decode them, if they are most of the text. A model's own YAML folds no quoted string."""
    fields = list(_strings(text)) if "\n " in text else []
    if not fields or 2 * sum(len(field["value"]) for field, _ in fields) < len(text):
        return None
    found: list[Edit] = []
    for field, value in fields:
        found.append((field.start(), field.start("value"), "\n"))
        found += _between_words(text, *field.span("value"), value)
    are_blocks = all(field["value"][0] == "|" for field, _ in fields)
    is_fenced = not outside_code(found[:1], text)
    return (
        None
        if is_fenced
        else Change("YAML's quotes and indentation", 0.5 if are_blocks else SURE, found)
    )
