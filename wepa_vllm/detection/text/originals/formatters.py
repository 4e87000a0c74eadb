"""What a code formatter changes: quotes, indentation and empty lines."""

import re
from collections import Counter

from wepa_vllm.detection.text.originals.spelling import Change, Edit, TokenCount, edits

_STRING = re.compile(r"""#[^\n]*|\"{3}(?s:.*?)(?:\"{3}|\Z)|(["'])((?:[^\\\n]|\\.){0,400}?)\1""")
_INDENT = re.compile(r"^[ \t]+(?=\S)", re.MULTILINE)
_EMPTY_LINES = re.compile(r"\n{3,}")
_UNDONE = "a code formatter's quotes or indentation"


def _other_quotes(text: str) -> list[Edit]:
    """A formatter leaves one kind of quote, but round strings that hold that kind."""
    strings = [
        each for each in _STRING.finditer(text) if each[1] and not re.search("[\"']", each[2])
    ]
    if len({each[1] for each in strings}) != 1:
        return []
    other = "'" if strings[0][1] == '"' else '"'
    return [
        (place, place + 1, other) for each in strings for place in (each.start(), each.end() - 1)
    ]


def _other_indents(text: str) -> list[Edit]:
    """Four spaces for tabs and for two, two for four, and a tab for a terminal's eight."""
    indents = Counter(_INDENT.findall(text))
    unit = min(indents, key=len, default="")
    other = {"\t": "    ", "  ": "    ", "    ": "  ", " " * 8: "\t"}.get(unit)
    return edits(_INDENT, lambda match: match[0].replace(unit, other), text) if other else []


def _change(text: str, found: list[Edit], chance: float) -> Change | None:
    """Formatters also put a second empty line between functions."""
    spacing = edits(_EMPTY_LINES, "\n\n", text)
    return Change(_UNDONE, chance, sorted(found + spacing)) if found else None


def quotes_and_indents(text: str, _: TokenCount) -> Change | None:
    quotes, indents = _other_quotes(text), _other_indents(text)
    return _change(text, quotes + indents, 0.04) if quotes and indents else None


def quotes(text: str, _: TokenCount) -> Change | None:
    return _change(text, _other_quotes(text), 0.08)


def indents(text: str, _: TokenCount) -> Change | None:
    return _change(text, _other_indents(text), 0.04)
