"""A streamed answer that was pasted or logged as it came, a token at a time."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import pairwise

from wepa_vllm.detection.text.originals import escapes
from wepa_vllm.detection.text.originals.spelling import SURE, Change, Edit, TokenCount, edits

_LEAST_PIECES = 6
_LONGEST_PIECE = 30  # characters, in the median
_LONGEST_UNSPACED = 4
_SPACED = re.compile(r"\A\s|\S \Z")
_NO_SIGN = re.compile(r"[\w\"'.+-]+")
_UNDONE = "the pieces of a stream"
_FRAMING = r"(?:(?:event|id|retry)?:.*\n){0,4}+"
_EVENT_SEAM = re.compile(rf"(?:\A|\n\n){_FRAMING}data:(?: ?\[DONE\])?|\ndata:")
_LINE_SEAM = re.compile(rf"(?:\A|\n){_FRAMING}data:(?: ?\[DONE\])?")
_WORD_ALONE = re.compile(r"\n \w+(?=\n)")
_WORD_BETWEEN_BARS = re.compile(r"\| \w+(?=\|)")
_LINE_ENDS = re.compile(r"\n+")
_BAR = re.compile(r"\|")
_UNPADDED = re.compile(r"^data:\S", re.MULTILINE)
_OF_JSON = re.compile(r'^data: ?(?:\{"|".*"$)', re.MULTILINE)
_OPENS_VALUE = re.compile(r"""(?:[:=\n]|["'],) {0,16}+b?["']""")
# A string, after its field's name if it has one
_STRING = re.compile(
    r"""(?:(?P<name>(?<![\w"'])["']?\w{1,40}["']?) ?[:=] ?)?"""
    r"""(?:"(?P<double>(?:[^"\\\n]|\\.){0,400}+)"|'(?P<single>(?:[^'\\\n]|\\.){0,400}+)')"""
)


def are_pieces(values: Sequence[str]) -> bool:
    """Whether these strings look like the tokens or lines of one text, and not like texts."""
    filled = sorted(filter(None, values), key=len)
    if len(set(filled)) < _LEAST_PIECES:
        return False
    are_lines = all(value.find("\n") == len(value) - 1 for value in values[:-1] if value)
    if are_lines and any(value[0].isspace() for value in filled):  # some are empty or indented
        return True
    middle = len(filled[len(filled) // 2])
    spaced = sum(bool(_SPACED.search(value)) for value in filled)
    if middle <= _LONGEST_PIECE and 6 * spaced >= len(filled):
        return True
    # Chinese and Japanese have no spaces, but some of their tokens are punctuation.
    has_stops = any(value in "\u3001\u3002\uff0c" for value in filled)
    return middle <= _LONGEST_UNSPACED and has_stops


def plain_events(text: str, _: TokenCount) -> Change | None:
    """Join server-sent events whose data is plain text."""
    events = text.count("\ndata:")
    if events < _LEAST_PIECES or 2 * len(_OF_JSON.findall(text)) > events:
        return None
    has_empty_lines = "\n\n" in text.strip()
    # The standard puts a space after the colon, but many servers send only the token's own.
    is_padded = not _UNPADDED.search(text.replace("data:[DONE]", ""))
    found: list[Edit] = []
    for seam in (_EVENT_SEAM if has_empty_lines else _LINE_SEAM).finditer(text):
        end = seam.end() + (is_padded and text.startswith(" ", seam.end()))
        is_line_end = seam[0] == "\ndata:" if has_empty_lines else text.startswith("\n", end)
        found.append((seam.start(), end, "\n" * is_line_end))
    return Change(_UNDONE, SURE, found)


def _are_framed_alike(spans: list[tuple[int, int]], text: str) -> bool:
    """Whether the same signs stand between most strings, as they do not in prose or in code."""
    frames = Counter(_NO_SIGN.sub("", text[end:start]) for (_, end), (start, _) in pairwise(spans))
    return 3 * max(frames.values()) >= 2 * len(spans)


def _series(text: str) -> list[list[tuple[int, int]]]:
    """Strings that may hold one text: those of one name, or of one name and place in a line."""
    by_name = defaultdict(list)
    by_place = defaultdict(list)
    place = -1
    done = 0
    for match in _STRING.finditer(text):
        place = 0 if "\n" in text[done : match.start()] else place + 1
        done = match.end()
        span = match.span(match.lastgroup or 0)
        by_name[match["name"]].append(span)
        by_place[match["name"], place].append(span)
    return sorted([*by_name.values(), *by_place.values()], key=len, reverse=True)


def quoted_pieces(text: str, _: TokenCount) -> Change | None:
    """Join the strings that hold the tokens, and drop all else: `0:"The"`, `{"delta": "The"}`."""
    quotes = text.count('"') + text.count("'")
    if quotes < 2 * _LEAST_PIECES or len(_OPENS_VALUE.findall(text)) < _LEAST_PIECES - 1:
        return None
    for spans in _series(text):
        values = [escapes.unescaped(text[start:end]) for start, end in spans]
        if are_pieces(values) and _are_framed_alike(spans, text):
            break
    else:
        return None
    found: list[Edit] = []
    done = 0
    for (start, end), value in zip(spans, values, strict=True):
        found += [(done, start, ""), (start, end, value)]
        done = end
    return Change(_UNDONE, SURE, [*found, (done, len(text), "")])


def printed_pieces(text: str, _: TokenCount) -> Change | None:
    """Join tokens that were printed one on each line."""
    lines = text.count("\n")
    if lines < 2 * _LEAST_PIECES or 3 * len(_WORD_ALONE.findall(text)) < lines:
        return None
    found = edits(_LINE_ENDS, lambda match: "\n" * (len(match[0]) // 2), text)
    return Change(_UNDONE, SURE, found)


def barred_pieces(text: str, _: TokenCount) -> Change | None:
    """Join tokens that were printed as in "The| sky| is|". A table has spaces before its bars."""
    bars = text.count("|")
    words = len(_WORD_BETWEEN_BARS.findall(text)) if bars else 0
    if words < max(_LEAST_PIECES, bars / 8):  # code has few words among its tokens
        return None
    return Change(_UNDONE, SURE, edits(_BAR, "", text))
