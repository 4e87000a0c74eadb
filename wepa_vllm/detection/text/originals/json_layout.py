"""JSON that a program has parsed and written again, with other white space than the model's."""

import json
import re
from collections.abc import Iterator
from itertools import pairwise

from wepa_vllm.detection.text.originals.spelling import Change, Edit, TokenCount

_PIECE = re.compile(r'"(?:[^"\\]|\\.)*+"|[{}\[\],:]|[^\s{}\[\],:"]++')
_DEEPEST = 16  # levels that are indented, which keeps the text's growth linear
_MOST_SPACE = 2  # times the text; what needs more has too few words to be worth tokenizing
_UNDONE = "the layout of JSON"


def _is_json(text: str) -> bool:
    if not text.lstrip().startswith(("{", "[")) or not text.rstrip().endswith(("}", "]")):
        return False
    try:
        json.loads(text, strict=False)
    except (ValueError, RecursionError):
        return False
    return True


def _edits(text: str, indent: int | None) -> Iterator[Edit]:
    """Set the white space between pieces as `json.dumps` does."""
    depth = 0
    for piece, following in pairwise(_PIECE.finditer(text)):
        opens = piece[0] in "{["
        closes = following[0] in "}]"
        depth += opens - closes
        space = " " if piece[0] in ",:" else ""
        if indent and (opens != closes or piece[0] == ","):
            space = "\n" + " " * (indent * min(depth, _DEEPEST))
        if space != text[piece.end() : following.start()]:
            yield piece.end(), following.start(), space


def _change(text: str, indent: int | None, if_compact: float, otherwise: float) -> Change | None:
    """No model leaves out the space after a colon, but any other layout may be its own."""
    if not _is_json(text):
        return None
    is_one_line = "\n" not in text.strip()
    if not is_one_line and indent is None:
        return None
    is_compact = is_one_line and '": ' not in text and '", "' not in text
    chance = if_compact if is_compact else otherwise if is_one_line else otherwise / 5
    edits = list(_edits(text, indent))
    is_mostly_space = sum(len(space) for *_, space in edits) > _MOST_SPACE * len(text)
    return None if is_mostly_space else Change(_UNDONE, chance, edits)


def indented_by_2(text: str, _: TokenCount) -> Change | None:
    return _change(text, 2, if_compact=0.5, otherwise=0.35)


def indented_by_4(text: str, _: TokenCount) -> Change | None:
    return _change(text, 4, if_compact=0.45, otherwise=0.2)


def with_spaces(text: str, _: TokenCount) -> Change | None:
    return _change(text, None, if_compact=0.8, otherwise=0)
