"""What happens to a text on its way to a detector. Each form takes a text and a random source."""

import html
import json
import quopri
import re
import textwrap
from collections.abc import Callable, Iterator, Sequence
from urllib.parse import quote

import numpy as np
from markdown_it import MarkdownIt

from wepa_serve.measuring.edits import edit, sentences

Random = np.random.Generator
Form = Callable[[str, Random], str]

_LIGATURES = {"ffi": "\ufb03", "ffl": "\ufb04", "ff": "\ufb00", "fi": "\ufb01", "fl": "\ufb02"}
_CYRILLIC = {"a": "\u0430", "e": "\u0435", "o": "\u043e"}
_FULL_WIDTH = {code: code + 0xFEE0 for code in range(0x21, 0x7F)}


def wrapped(text: str, width: int = 72, prefix: str = "") -> str:
    lines = (part for line in text.split("\n") for part in textwrap.wrap(line, width) or [""])
    return "\n".join((prefix + line).rstrip() for line in lines)


def _typeset(paragraph: str, width: int) -> Iterator[str]:
    line = ""
    for word in paragraph.split():
        columns_left = width - len(line) - 1
        if line and len(word) > columns_left:
            syllables = re.finditer(r"(?<=[a-z]{2})(?=[^aeiou\W][aeiou][a-z])", word)
            cut = max(
                (each.start() for each in syllables if each.start() < columns_left), default=0
            )
            yield f"{line} {word[:cut]}-" if cut else line
            line, word = "", word[cut:]
        line = f"{line} {word}".lstrip()
    if line:
        yield line


def from_pdf(text: str, _: Random) -> str:
    page = "\n".join(line for paragraph in text.split("\n") for line in _typeset(paragraph, 60))
    return re.sub("|".join(_LIGATURES), lambda match: _LIGATURES[match[0]], page)


def look_alikes(text: str, rng: Random) -> str:
    return re.sub("[aeo]", lambda m: _CYRILLIC[m[0]] if rng.random() < 0.05 else m[0], text)


def word_processor(text: str, _: Random) -> str:
    for pattern, new in (
        (r"(?m)^( *)(\d+\.) ", "\\1\\2\t"),
        (r"(?m)^( *)[-*] ", "\\1\u2022\t"),
        (r" - ", " \u2013 "),
        (r"\.\.\.", "\u2026"),
        (r'(?<![^\s(])"', "\u201c"),
        (r'"', "\u201d"),
        (r"(?<![^\s(])'", "\u2018"),
        (r"'", "\u2019"),
    ):
        text = re.sub(pattern, new, text)
    return text


def html_source(text: str, _: Random) -> str:
    return MarkdownIt().render(text).replace("'", "&#39;")


def rendered(text: str, _: Random) -> str:
    """As a browser copies it: list markers and emphasis are gone."""
    page = re.sub(r"</(p|h\d|ul|ol|pre)>", "\n", MarkdownIt().render(text))
    return re.sub(r"\n{3,}", "\n\n", html.unescape(re.sub(r"<[^>]*>", "", page))).strip()


def quoted_printable(text: str, _: Random) -> str:
    return quopri.encodestring(text.encode()).decode()


def mailed(text: str, rng: Random) -> str:
    quoted = wrapped(word_processor(text, rng), 68, "> > ")
    return quoted_printable(f"Look at this.\n\n{quoted}\n", rng).replace("\n", "\r\n")


def _shuffled(parts: list[str], joint: str, rng: Random) -> str:
    """In another order, if there is one."""
    order = rng.permutation(len(parts))
    if (order == np.arange(len(parts))).all():
        order = np.roll(order, 1)
    return joint.join(parts[index].strip() for index in order)


def sentence_edits(kind: str, pool: Sequence[str], rate: float = 0.2) -> Form:
    return lambda text, rng: "".join(edit(sentences(text), rate, pool, rng, [kind])[0])


REVERSIBLE: dict[str, Form] = {
    "wrapped and quoted": lambda text, _: wrapped(text, 70, "> "),
    "wrapped and indented": lambda text, _: wrapped(text, 72, "    "),
    "wrapped as a code comment": lambda text, _: wrapped(text, 76, "// "),
    "two spaces after a sentence": lambda text, _: re.sub(r"([.!?]) ", r"\1  ", text),
    "copied from a PDF": from_pdf,
    "full-width characters": lambda text, _: text.translate(_FULL_WIDTH),
    "5% of a, e and o Cyrillic": look_alikes,
    "HTML source": html_source,
    "inside a JSON log line": lambda text, _: json.dumps({"level": "info", "text": text}),
    "a Python string": lambda text, _: ascii(text),
    "percent escapes": lambda text, _: quote(text),
    "quoted-printable": quoted_printable,
    "through a word processor": word_processor,
    "word processor, quoted twice, mailed": mailed,
}
LOSSY: dict[str, Form] = {
    "Markdown rendered and copied": rendered,
    "on one line": lambda text, _: " ".join(text.split()),
    "lower case": lambda text, _: text.lower(),
    "upper case": lambda text, _: text.upper(),
}
REORDERED: dict[str, Form] = {
    "paragraphs reordered": lambda text, rng: _shuffled(text.split("\n\n"), "\n\n", rng),
    "sentences reordered": lambda text, rng: _shuffled(sentences(text), " ", rng),
}
