"""Formulas that KaTeX or another library rendered as HTML. The TeX is kept in an annotation."""

import re
from collections.abc import Iterator

from wepa_vllm.detection.text.originals.spelling import Change, Edit, TokenCount

_OPENING = re.compile(
    r"""<span\b[^<>]{0,200}class=["']katex(?:-display)?["' ][^<>]{0,200}>|<math\b[^<>]{0,200}>"""
)
_TAG = re.compile(r"<(/?)(span|math)\b[^<>]*+>")
_TEX = re.compile(r"""<annotation encoding=["']application/x-tex["']>([^<]*+)</annotation>""")
_UNDONE = "formulas that were rendered"

Delimiters = tuple[str, str]


def _element_end(text: str, start: int) -> int:
    depth = 0
    for tag in _TAG.finditer(text, start):
        depth += -1 if tag[1] else 1
        if depth == 0:
            return tag.end()
    return len(text)


def _edits(text: str, inline: Delimiters, displayed: Delimiters) -> Iterator[Edit]:
    end = 0
    while opening := _OPENING.search(text, end):
        end = _element_end(text, opening.start())
        if tex := _TEX.search(text, opening.start(), end):
            before = text[opening.start() : tex.start()]
            is_displayed = "katex-display" in opening[0] or 'display="block"' in before
            left, right = displayed if is_displayed else inline
            yield opening.start(), tex.start(1), left
            yield tex.end(1), end, right


def _change(text: str, inline: Delimiters, displayed: Delimiters, chance: float) -> Change | None:
    if "application/x-tex" not in text:
        return None
    return Change(_UNDONE, chance, list(_edits(text, inline, displayed)))


def in_brackets(text: str, _: TokenCount) -> Change | None:
    """Put back the TeX, between LaTeX's delimiters."""
    return _change(text, ("\\(", "\\)"), ("\\[", "\\]"), 0.45)


def in_dollars(text: str, _: TokenCount) -> Change | None:
    """Put it back between dollar signs."""
    return _change(text, ("$", "$"), ("$$", "$$"), 0.99)
