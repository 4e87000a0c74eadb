"""Characters that editors, typesetters and file formats put in place of others."""

import re
import unicodedata

from wepa_vllm.detection.text.originals.spelling import (
    DOUBTFUL,
    SURE,
    Change,
    TokenCount,
    edits,
    has_any,
)

CJK = "\u2e80-\u2fff\u3001-\u9fff\uac00-\ud7af\uf900-\ufaff"  # for a character class

_LINE_END = re.compile(r"\r\n?|[\x85\u2028\u2029]")
# Joiners shape emoji and some scripts, so they go only where they touch ASCII.
_INVISIBLE = re.compile(
    r"[\u00ad\u200b\u200e\u200f\u2060\ufeff]|(?<=[\0-~])[\u200c\u200d]|[\u200c\u200d](?=[\0-~])"
)
_ODD_SPACE = re.compile(r"[\u00a0\u2000-\u200a\u202f\u205f]")
_RIGHT_TO_LEFT = re.compile(r"[\u0590-\u08ff]")
_DIRECTION_MARKS = "\u200e\u200f"
_ENGLISH = re.compile(r" (?:the|and|of|to|is|you|that) ")
_USUAL_ABROAD = (
    0.07  # the chance of what is a sign of handling in English, and good style elsewhere
)
_NON_ASCII = re.compile(r"[\0-~]?[^\0-~]{1,256}")  # bounded, as composing is quadratic
_LIGATURE = r"[\u0132\u0133\ufb00-\ufb06]"
_FULL_WIDTH = r"[\u3000\uff01-\uff5e]"
# Chinese and Japanese use full-width punctuation of their own accord.
_NARROWED = re.compile(rf"{_LIGATURE}|(?<![{CJK}\u3000\uff01-\uff5e]){_FULL_WIDTH}++(?![{CJK}])")
_LIST_TAB = re.compile(  # mail turns the tab into spaces
    r"^([ \t]{0,16})(?:(\d{1,3}[.)])(?:\t| {2,8})"
    r"|[\u2022\u25e6\u25aa\uf0b7][\t ]+|[-\u2013\u00b7o]\t)",
    re.MULTILINE,
)
_TYPESET = {
    "\u2018": "'",
    "\u2019": "'",
    "\u201c": '"',
    "\u201d": '"',
    "\u201e": '"',
    "\u2026": "...",
    "\u2013": "-",
}
# A dash counts only between spaces. A pattern that opens with a set of characters is found sooner.
_TYPOGRAPHY = re.compile(rf"[{''.join(_TYPESET)}](?:(?<!\u2013)|(?<!\S.)(?!\S))")
_SMART = re.compile(r"\w\u2019\w|\u201c\w|\s\u2013\s")
_LONG_DASH = re.compile("\u2014")


def _inside_word(text: str, start: int, end: int) -> bool:
    return start > 0 and text[start - 1].strip() != "" and text[end : end + 1].strip() != ""


def _is_kept_together(text: str, space: int) -> bool:
    """Whether a typographer would have put a no-break space here."""
    word_before = text[max(0, space - 4) : space].split()[-1]
    return len(word_before) < 4 or not (text[space - 1] + text[space + 1]).isalpha()


def line_ends(text: str, _: TokenCount) -> Change | None:
    """Turn every kind of line end into a line feed."""
    if not has_any(text, "\r\x85\u2028\u2029"):
        return None
    return Change("line ends of another system", 0.99, edits(_LINE_END, "\n", text))


def invisibles(text: str, _: TokenCount) -> Change | None:
    """Remove characters that show as nothing. A model writes the odd one between words."""
    if not has_any(text, "\u00ad\u200b\u200c\u200d\u200e\u200f\u2060\ufeff"):
        return None
    found = edits(_INVISIBLE, "", text)
    own_marks = _DIRECTION_MARKS if found and _RIGHT_TO_LEFT.search(text) else ""
    odd = [(start, end) for start, end, _ in found if text[start] not in own_marks]
    were_added = (
        text.startswith("\ufeff")
        or len(odd) * 10 > text.count(" ")
        or any(_inside_word(text, start, end) for start, end in odd)
    )
    return Change("invisible characters", SURE if were_added else DOUBTFUL, found)


def odd_spaces(text: str, _: TokenCount) -> Change | None:
    """Turn special spaces into plain ones."""
    if text.isascii():
        return None
    found = edits(_ODD_SPACE, " ", text)
    between_words = [start for start, end, _ in found if _inside_word(text, start, end)]
    unexplained = sum(not _is_kept_together(text, start) for start in between_words)
    if unexplained * 5 > text.count(" "):
        chance = SURE
    elif 3 * unexplained > len(between_words):
        chance = 0.5
    else:
        chance = _USUAL_ABROAD if between_words else DOUBTFUL
    return Change("no-break and other special spaces", chance, found)


def decomposed(text: str, _: TokenCount) -> Change | None:
    """Join accents to their letters again, as macOS file names and some PDFs part them."""
    if text.isascii() or unicodedata.is_normalized("NFC", text):
        return None
    found = edits(_NON_ASCII, lambda match: unicodedata.normalize("NFC", match[0]), text)
    # That form also takes some letters of Hindi and Hebrew apart.
    found = [(start, end, new) for start, end, new in found if len(new) < end - start]
    return Change("accents stored apart from their letters", 0.9, found)


def ligatures(text: str, _: TokenCount) -> Change | None:
    """Spell out ligatures, and narrow full-width characters outside Chinese and Japanese."""
    if text.isascii() or unicodedata.is_normalized("NFKC", text):
        return None
    found = edits(_NARROWED, lambda match: unicodedata.normalize("NFKC", match[0]), text)
    has_letters = any(character.isalpha() for *_, new in found for character in new)
    chance = SURE if has_letters or not re.search(f"[{CJK}]", text) else DOUBTFUL
    return Change("ligatures and full-width characters", chance, found)


def list_tabs(text: str, _: TokenCount) -> Change | None:
    """Turn a word processor's bullets, and the tabs after numbers, into Markdown's."""
    if text.isascii() and "\t" not in text and "  " not in text:
        return None
    found = edits(_LIST_TAB, lambda match: f"{match[1]}{match[2] or '-'} ", text)
    return Change("a word processor's lists", SURE if "\t" in text else 0.7, found)


def typography(text: str, _: TokenCount) -> Change | None:
    """Straighten quotes, dashes and ellipses.

    Some models write these too, but a word processor leaves no straight quote behind.
    """
    if not has_any(text, _TYPESET):
        return None
    typeset = not has_any(text, "'\"") and _SMART.search(text)
    found = edits(_TYPOGRAPHY, lambda match: _TYPESET[match[0]], text)
    is_english = typeset and len(_ENGLISH.findall(text)) * 40 > text.count(" ") + 10
    chance = 0.55 if is_english else _USUAL_ABROAD if typeset else DOUBTFUL
    return Change("a word processor's quotes and dashes", chance, found)


def long_dashes(text: str, _: TokenCount) -> Change | None:
    """Turn each em dash into the two hyphens that an editor may have made it from."""
    if "\u2014" not in text:
        return None
    return Change("a word processor's quotes and dashes", DOUBTFUL, edits(_LONG_DASH, "--", text))
