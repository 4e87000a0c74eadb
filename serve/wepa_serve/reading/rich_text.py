"""A text that a record holds as a list of pieces: paragraphs, runs of bold type, or tokens.

Telegram, Slack, Notion and most editors store a message so.
"""

import re
from typing import Any

from wepa_serve.reading import paths
from wepa_serve.reading.document import is_prose
from wepa_vllm.internal.text import are_pieces

_TEXT_FIELDS = ("plain_text", "text", "insert", "content", "token")
_OF_A_MESSAGE = {"role", "from", "author", "user", "sender", "speaker", "date"}
_MARKDOWN = {
    "bold": "**{}**",
    "strong": "**{}**",
    "italic": "*{}*",
    "em": "*{}*",
    "code": "`{}`",
    "pre": "```\n{}\n```",
}
_BLOCK = re.compile(r"paragraph|heading|list[_-]?item|rich_text_section", re.IGNORECASE)
_DEEPEST = 32  # levels of a record that are searched


def _text_of(piece: Any) -> str | None:
    if not isinstance(piece, dict):
        return piece if isinstance(piece, str) else None
    if not _OF_A_MESSAGE.isdisjoint(piece):
        return None
    return next((piece[name] for name in _TEXT_FIELDS if isinstance(piece.get(name), str)), None)


def _styles(piece: Any, depth: int = 3) -> set[str]:
    """What a piece's other fields say of it, as in "type": "bold" or "style": {"bold": true}."""
    if isinstance(piece, str):
        return {piece}
    if depth and isinstance(piece, list):
        return set().union(*(_styles(each, depth - 1) for each in piece))
    if depth and isinstance(piece, dict):
        inner = [each for name, each in piece.items() if name not in _TEXT_FIELDS]
        switched_on = {name for name, each in piece.items() if each is True}
        return switched_on.union(*(_styles(each, depth - 1) for each in inner))
    return set()


def _in_markdown(piece: Any, text: str) -> str:
    styles = _styles(piece) if isinstance(piece, dict) else set()
    return next((form.format(text) for name, form in _MARKDOWN.items() if name in styles), text)


def _is_block(item: Any) -> bool:
    """A block has its text in pieces. An item with a plain text of its own may be a table's row."""
    if not isinstance(item, dict) or "type" not in item:
        return False
    return _OF_A_MESSAGE.isdisjoint(item) and _text_of(item) is None


def are_blocks(items: Any) -> bool:
    """Whether a list holds the paragraphs, headings and list items of one document."""
    if not isinstance(items, list) or not all(map(_is_block, items)):
        return False
    return any(_BLOCK.search(str(each["type"])) for each in items)


def _within(value: Any, depth: int = _DEEPEST) -> str:
    """All the text in some blocks, with an empty line between any two."""
    if not depth or not isinstance(value, dict | list):
        return ""
    if isinstance(value, dict) and (text := _text_of(value)) is not None:
        return _in_markdown(value, text)
    inner = value.values() if isinstance(value, dict) else value
    texts = filter(None, (_within(each, depth - 1) for each in inner))
    return ("\n\n" if are_blocks(value) else "").join(texts)


def joined(pieces: Any) -> str | None:
    """The Markdown that a list stands for, or None if its items are not the pieces of one text."""
    if are_blocks(pieces):
        return _within(pieces) or None
    if not isinstance(pieces, list) or len(pieces) < 2:
        return None
    texts = [text for text in map(_text_of, pieces) if text is not None]
    if len(texts) < len(pieces):
        return None
    marked_up = list(map(_in_markdown, pieces, texts))
    is_mixed = len(set(map(type, pieces))) > 1
    return "".join(marked_up) if is_mixed or marked_up != texts or are_pieces(texts) else None


def with_lists_joined(value: Any, depth: int = _DEEPEST) -> Any:
    """The value with a string for each such list. One that repeats another field is dropped."""
    if not depth or not isinstance(value, dict | list):
        return value
    if isinstance(value, list):
        return joined(value) or [with_lists_joined(each, depth - 1) for each in value]
    kept: dict[str, Any] = {}
    texts: set[str] = set()  # of the fields so far
    for name, each in value.items():
        new = with_lists_joined(each, depth - 1)
        if isinstance(each, list) and each:
            as_text = _text_of(each[0]) if len(each) == 1 else new
            if isinstance(as_text, str) and as_text in texts:
                continue
        kept[name] = new
        if isinstance(new, str):
            texts.add(new)
    return kept


def has_prose(value: Any) -> bool:
    """Whether there is prose anywhere in a value, whole or in pieces."""
    return any(is_prose(text) for _, text in paths.strings(with_lists_joined(value)))
