"""The markers by which a chat's front end points to its sources."""

import re

from wepa_vllm.detection.text.originals.spelling import (
    Change,
    TokenCount,
    edits,
    has_any,
    outside_code,
)

_NUMBERS = r"\d{1,3}(?: ?[,;:\u2013-] ?\d{1,3}){0,8}"
_BY_A_PROGRAM = (
    rf"\[\^?[^\W\d]{{1,12}}[ :_#-]{{0,2}}{_NUMBERS}\]"  # [ID:2], [doc1], [cite: 3, 4]
    r"|\u3010[^\u3010\u3011\n]{0,40}\d[^\u3010\u3011\n]{0,40}\u3011"
    r"|\ue200[^\ue200\ue201\n]{1,200}\ue201"
    r"|:?contentReference\[[\w:]{1,20}\]\{index=\d{1,3}\}"
    r"|##\d{1,3}\$\$"
    r"|<sup>[\d\[\], ]{1,20}</sup>"
)
_BY_ANYONE = (
    rf"\[\[?\^?{_NUMBERS}\^?\]\]?(?:\(https?://[^\s()]{{1,300}}\))?"  # [1], [^1], [[1]](link)
    r"|(?:(?<=[^\W\d]{3})|(?<=[.,]))[\u00b9\u00b2\u00b3\u2070\u2074-\u2079]{1,2}"
)
# This only spares most places the slower alternatives.
_OPENING = r"(?= ?(?:[\[:#<\x80-\U0010ffff]|contentR))"
# A marker ends a clause, where an index in a formula is followed by more of that.
_MARKERS = re.compile(
    rf"{_OPENING}(?: ?(?:{_BY_A_PROGRAM}|{_BY_ANYONE})){{1,8}}"
    r"(?=[.,;:!?\u3001\u3002\uff0c]|\s*$| [^\W\d])",
    re.MULTILINE,
)
_PROGRAMS_OWN = re.compile(_BY_A_PROGRAM)
_SIGNS = (*"[\u3010\ue200\u00b9\u00b2\u00b3", "##", "<sup>")


def markers(text: str, _: TokenCount) -> Change | None:
    """Take out citation markers. A model that was given sources writes some of them itself."""
    if not has_any(text, _SIGNS):
        return None
    # One at the start of a line opens a list of references.
    found = [each for each in edits(_MARKERS, "", text) if text[each[0] - 1 : each[0]].strip("\n")]
    found = outside_code(found, text)
    if len(found) < 2:
        return None
    return Change("citation markers", 0.8 if _PROGRAMS_OWN.search(text) else 0.5, found)
