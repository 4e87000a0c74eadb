"""LaTeX: the words that it sets, and the source, which a model may have written itself."""

import contextlib
import logging
import re
from collections.abc import Iterator
from itertools import count, repeat
from typing import IO, Any

from wepa_serve.reading.document import (
    Document,
    Part,
    ReadOptions,
    Skipped,
    Unreadable,
    library,
    pictures,
    salvaging,
)
from wepa_serve.reading.readers import text

_HEADINGS = ("chapter", "section", "subsection", "subsubsection", "paragraph")
_LIST = re.compile(r"\\(begin|end)\{(enumerate|itemize)\}|\\item\b(?!\[)\s*")


def _with_markers(source: str) -> str:
    """Write out the lists' numbers and bullets."""
    lists: list[Iterator[str]] = []

    def marker(match: re.Match[str]) -> str:
        if match[1] == "begin":
            lists.append(map("{}. ".format, count(1)) if match[2] == "enumerate" else repeat("- "))
        elif match[1]:
            del lists[-1:]
        return "\n" if match[1] else "\n" + (next(lists[-1]) if lists else "- ")

    return _LIST.sub(marker, source)


def _converted(source: str, converter: Any, skipped: list[Skipped]) -> str:
    """The library fails on some macros, and then on only the paragraphs that hold them."""
    parsing = library("pylatexenc.latexwalker", "pylatexenc").get_default_latex_context_db()
    link = library("pylatexenc.macrospec", "pylatexenc").MacroSpec("href", "{{")
    parsing.add_context_category("wepa", macros=[link], prepend=True)
    with contextlib.suppress(Exception):
        return str(converter.latex_to_text(source, latex_context=parsing))
    paragraphs = []
    failures: list[Skipped] = []
    for paragraph in source.split("\n\n"):
        with salvaging("a paragraph", failures):
            paragraph = converter.latex_to_text(paragraph, latex_context=parsing)
        paragraphs.append(paragraph)
    if failures:
        skipped.append(
            Skipped(f"{len(failures)} of its paragraphs as they are set", "see its source")
        )
    return "\n\n".join(paragraphs)


def _words(source: str, skipped: list[Skipped]) -> str:
    latex = library("pylatexenc.latex2text", "pylatexenc")
    logging.getLogger("pylatexenc").setLevel(logging.CRITICAL)  # its complaints quote the file
    rules = latex.get_default_latex_context_db()
    own = [latex.MacroTextSpec(heading, "\n\n%(3)s\n\n") for heading in _HEADINGS]
    own += [latex.MacroTextSpec("textbf", "**%s**"), latex.MacroTextSpec("maketitle", "")]
    own.append(latex.MacroTextSpec("href", "%(2)s"))
    rules.add_context_category("wepa", macros=own, prepend=True)
    body = source.partition("\\begin{document}")[2] or source
    converter = latex.LatexNodes2Text(rules, math_mode="verbatim")
    # An empty line ends a paragraph; other line ends are the author's own.
    flowing = re.sub(r"(?m)^([^%\n]*\S)[ \t]*\n(?=[ \t]*[^\s\\])", r"\1 ", body)
    words = _converted(_with_markers(flowing), converter, skipped)
    return re.sub(r"\n\n\s+", "\n\n", re.sub(r"\n\s*\n(?=(?:- |[2-9]\. )[^*])", "\n", words))


def read(name: str, stream: IO[bytes], how: ReadOptions) -> Iterator[Part]:
    source = text.document(f"{name}#source", stream, how.encoding)
    skipped = pictures(source.content.count("\\includegraphics"))
    if re.search(r"\\(?:input|include)\{", source.content):
        skipped.append(Skipped("the files that it includes", "test their folder"))
    try:
        yield Document.extracted(
            name, [_words(source.content.replace("\r\n", "\n"), skipped)], skipped
        )
    except Unreadable as error:
        yield Document.unreadable(name, str(error))
    yield source
