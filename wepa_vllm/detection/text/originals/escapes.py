"""Encodings that carry a text inside something else: mail, JSON, Python, URLs, Markdown and SQL."""

import codecs
import quopri
import re
from urllib.parse import unquote_to_bytes

from wepa_vllm.detection.text.originals.spelling import (
    DOUBTFUL,
    SURE,
    Change,
    Edit,
    TokenCount,
    edits,
    outside_code,
)

_SOFT_BREAK = re.compile(r"=\n")
_QUOTED_BYTES = re.compile(r"(?:=[0-9A-F]{2}|=\n)++")
_QUOTED_UTF8 = re.compile(r"=[C-E][0-9A-F]=[89AB][0-9A-F]")
_MAIL_LINES = range(60, 79)  # mail cuts a line at 76 characters, or a little before
_PERCENT_BYTES = re.compile(r"(?:%[0-9A-Fa-f]{2})++|\+")
_BACKSLASHES = re.compile(
    r"(?P<bytes>(?:\\x[0-9a-fA-F]{2})++)"
    r"|(?P<units>(?:\\u[0-9a-fA-F]{4})++|\\U00(?:0[0-9a-fA-F]|10)[0-9a-fA-F]{4})"
    r"|\\[nrt\"'/\\]"
)
_SINGLE = {"n": "\n", "r": "\r", "t": "\t"}
_SURE_ESCAPE = re.compile(r"\\(?:n\\n|n[A-Z0-9-]|u[0-9a-f]{4}|[\"'])")  # not LaTeX, not a path
# An unclosed literal runs to the end of its line, so no character is read twice.
_LITERAL = re.compile(r""""((?:[^"\\\n]|\\.?)*+)"?|(?<![\w'])b?'((?:[^'\\\n]|\\.?)*+)'?""")
_BYTES_LINE = re.compile(r"""^b(["'])(.*)\1$""", re.MULTILINE)
# A literal that ends a line, and goes on in the next, as Python's pprint and Node's console have it
_CONTINUED = re.compile(r"""(?: |\\n)["'](?: \+)?\n +["']""")
_TO_NEXT_LITERAL = re.compile(r"(?: \+)?\n +")
_BEFORE_PUNCTUATION = re.compile(r"\\[!-/:-@\[-`{-~]")
# Formulas and patterns have backslashes too, but not before these.
_ONLY_IN_MARKDOWN = re.compile(
    r"(?<!\\)\\(?:[.!*](?!\S)|\*\\\*|`|\[[A-Za-z]{3}[A-Za-z ]{0,40}\\\])|^ *\\[-#] |[a-z]\\-[a-z]",
    re.MULTILINE,
)
_DOUBLED_QUOTE = re.compile(r"(?<=\w)'{2}(?=\w)|\"{2}(?=\w)|(?<=[\w.,!?])\"{2}")
_ESCAPES = "JSON or Python escapes"
_CONTAINED = 0.5  # a literal with this share of the characters is the text, and the rest its frame


def _from_bytes(raw: bytes) -> str:
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def quoted_printable(text: str, _: TokenCount) -> Change | None:
    """Decode mail's =XX escapes, if lines are cut as it cuts them or it has encoded UTF-8."""
    if "=" not in text:
        return None
    line_lengths = (
        match.end() - text.rfind("\n", max(0, match.start() - 80), match.start())
        for match in _SOFT_BREAK.finditer(text)
    )
    if not (any(length in _MAIL_LINES for length in line_lengths) or _QUOTED_UTF8.search(text)):
        return None
    found = edits(_QUOTED_BYTES, lambda m: _from_bytes(quopri.decodestring(m[0].encode())), text)
    return Change("quoted-printable encoding", SURE, found)


def percent(text: str, _: TokenCount) -> Change | None:
    """Decode a URL's escapes, only where they stand for most spaces: a model writes URLs too."""
    if "%" not in text and "+" not in text:
        return None
    spaces = text.count("%20") + text.count("%2520")
    pluses = text.count("+")
    if max(spaces, pluses) <= 3 * (text.count(" ") + 1):
        return None

    def decode(match: re.Match[str]) -> str:
        if match[0] == "+":
            return " " if pluses > spaces else "+"
        return _from_bytes(unquote_to_bytes(match[0]))

    return Change("percent escapes", SURE, edits(_PERCENT_BYTES, decode, text))


def _unescape(match: re.Match[str]) -> str:
    if match["bytes"]:
        return _from_bytes(bytes.fromhex(match[0].replace("\\x", "")))
    if match["units"]:
        units = codecs.decode(match[0], "unicode_escape")
        return units.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
    return _SINGLE.get(match[0][1], match[0][1])


def unescaped(text: str) -> str:
    """What the inside of a string of JSON or Python stands for."""
    return _BACKSLASHES.sub(_unescape, text)


def string_literal(text: str, _: TokenCount) -> Change | None:
    """Decode JSON's and Python's escapes. Where one string holds most of the text, cut it out."""
    if "\\" not in text:
        return None
    found = outside_code(edits(_BACKSLASHES, _unescape, text), text)
    if not found:
        return None
    spans = (match.span(match.lastindex or 0) for match in _LITERAL.finditer(text))
    start, end = max(spans, key=lambda span: span[1] - span[0], default=(0, 0))
    inside = [edit for edit in found if start <= edit[0] and edit[1] <= end]
    if inside and end - start >= _CONTAINED * len(text):
        return Change(_ESCAPES, 0.96, [(0, start, ""), *inside, (end, len(text), "")])
    if not _SURE_ESCAPE.search(text):
        return None
    # Models write JSON and code over many short lines, and logs hold it in few long ones.
    in_long_lines = len(text) > 200 * (text.count("\n") + 1)
    return Change(_ESCAPES, 0.8 if in_long_lines else DOUBTFUL, found)


def printed_bytes(text: str, _: TokenCount) -> Change | None:
    """Decode lines that Python printed as bytes, such as those of a streamed response."""
    if "\nb'" not in text:
        return None
    found = edits(_BYTES_LINE, lambda match: unescaped(match[2]), text)
    return Change(_ESCAPES, SURE, found) if 2 * len(found) > text.count("\n") else None


def split_literals(text: str, _: TokenCount) -> Change | None:
    """Join the literals that a long string was printed in, if they are most of the lines."""
    if "\n " not in text or 2 * len(_CONTINUED.findall(text)) < max(4, text.count("\n")):
        return None
    if "(\n" in text:  # code that splits a string puts it in brackets
        return None
    found: list[Edit] = []
    done = end_of_literal = 0
    for literal in _LITERAL.finditer(text):
        goes_on = _TO_NEXT_LITERAL.fullmatch(text, end_of_literal, literal.start())
        start, end = literal.span(literal.lastindex or 0)
        found.append((done, start, "" if goes_on or not done else "\n"))
        found.append((start, end, unescaped(text[start:end])))
        done = end
        end_of_literal = literal.end()
    return Change(_ESCAPES, 0.9, outside_code([*found, (done, len(text), "")], text))


def in_markdown(text: str, _: TokenCount) -> Change | None:
    """Remove the backslashes that Telegram and converters to Markdown put before punctuation."""
    if "\\" not in text or len(_ONLY_IN_MARKDOWN.findall(text)) < 2:
        return None
    found = edits(_BEFORE_PUNCTUATION, lambda match: match[0][1], text)
    return Change("backslashes before punctuation", SURE, outside_code(found, text))


def doubled_quotes(text: str, _: TokenCount) -> Change | None:
    """Undo the doubling of quotes within a string of SQL or a cell of a CSV file."""
    if ("''" not in text and '""' not in text) or '"""' in text[1:-3]:
        return None
    found = outside_code(edits(_DOUBLED_QUOTE, lambda match: match[0][0], text), text)
    return Change("doubled quotes", 0.9, found) if len(found) > 1 else None
