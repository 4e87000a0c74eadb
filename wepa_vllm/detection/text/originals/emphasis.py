"""Markdown's bold type, which chat tools write in their own way and a copy from a page drops."""

import re

from wepa_vllm.detection.text.originals.spelling import (
    DOUBTFUL,
    Change,
    Edit,
    TokenCount,
    edits,
    outside_code,
)

_OTHER_BOLD = re.compile(
    r"(?<![\w*\\])(?P<sign>\*|__)(?![\s*_])(?P<words>[^*_\n]{1,120})(?<!\s)(?P=sign)(?![\w*])"
)
_MARKER = r" {0,8}(?:\d{1,3}[.)]|[-*+]) "
_OPENS_LINE = re.compile(rf"^(?:{_MARKER})?(?:\*|__)[^\s*_]", re.MULTILINE)
# A head is the few words that open an item or a paragraph, up to a colon or a dash.
_HEAD = re.compile(
    rf"^(?P<marker>{_MARKER})?(?P<words>[^\W\d_][^:\uff1a.!?*`\n]{{0,90}}?)"
    r"(?:(?P<colon>:(?=\s|$)|\uff1a)| [-\u2013\u2014] |$(?=\n\n? {2,8}\S))",
    re.MULTILINE,
)
_HEAD_WORDS = 12
_LOST = "bold type that was lost"


def other_signs(text: str, _: TokenCount) -> Change | None:
    """Turn Slack's *bold*, and __bold__, into **bold**. A model's italics seldom open its lines."""
    if "**" in text or not ("*" in text or "__" in text):
        return None
    found = outside_code(edits(_OTHER_BOLD, lambda match: f"**{match['words']}**", text), text)
    are_heads = len(_OPENS_LINE.findall(text)) > 1
    if not are_heads and len(found) < 3:
        return None
    return Change("bold type in other signs", 0.9 if are_heads else DOUBTFUL, found)


def in_bold(start: int, end: int) -> list[Edit]:
    return [(start, start, "**"), (end, end, "**")]


def _heads(text: str) -> list[re.Match[str]]:
    """The heads of the numbered items, or else of the bulleted ones, or else of the paragraphs."""
    if "**" in text or "\n" not in text:
        return []
    heads = [
        head
        for head in _HEAD.finditer(text)
        if not head["words"][0].islower() and head["words"].count(" ") < _HEAD_WORDS
    ]
    items = [head for head in heads if head["marker"]]
    numbered = [head for head in items if head["marker"][-2] in ".)"]
    followed = [head for head in heads if head["colon"] and text.startswith(" ", head.end())]
    return next((some for some in (numbered, items, followed) if len(some) > 2), [])


def bold_heads(text: str, _: TokenCount) -> Change | None:
    """Guess that the heads were written as in "**Basil**: good in sauces"."""
    found = [edit for head in _heads(text) for edit in in_bold(*head.span("words"))]
    return Change(_LOST, DOUBTFUL, outside_code(found, text))


def bold_heads_and_colons(text: str, _: TokenCount) -> Change | None:
    """Guess that the heads were written as in "**Basil:** good in sauces"."""
    with_colon = (head for head in _heads(text) if head["colon"])
    found = [edit for head in with_colon for edit in in_bold(head.start("words"), head.end())]
    return Change(_LOST, 0.025, outside_code(found, text))
