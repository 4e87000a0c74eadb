"""HTML source, back to the Markdown that a chat interface rendered it from.

Python's own HTML parser gives no offsets for text, and in some releases takes quadratic time.
"""

import html
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from wepa_vllm.detection.text.originals.spelling import Change, Edit, TokenCount, outside_code

_INLINE = {"b": "**", "strong": "**", "i": "*", "em": "*", "code": "`"}
_PARAGRAPHS = {"p", "ul", "ol", "pre", "blockquote", "table", "hr", *(f"h{n}" for n in range(1, 7))}
_LINES = {"br", "li", "div", "tr", "dt", "dd", "section", "article", "header", "footer", "main"}
_CELLS = {"td", "th"}
_HIDDEN = {"script", "style", "title"}
_SILENT = {
    *("html", "head", "body", "meta", "link", "nav", "span", "a", "font", "u", "s", "img", "mark"),
    *("small", "sub", "sup", "thead", "tbody", "center", "dl", "wbr", "o:p"),
}
_NAMES = "|".join(sorted({*_INLINE, *_PARAGRAPHS, *_LINES, *_CELLS, *_HIDDEN, *_SILENT}))
_MARKUP = (
    r"<(?P<closing>/?)(?P<name>{})(?P<attributes>\s[^<>]*+)?/?>"
    r"|<[!?][a-z\[][^<>]*+>|<!--|(?P<entity>&(?:\w{{2,31}}|#\d{{1,7}}|#x[0-9a-f]{{1,6}});)"
)
# In a fragment, only known names are tags: "List<int>" is none.
_IN_FRAGMENT, _IN_PAGE = (
    re.compile(_MARKUP.format(names), re.IGNORECASE | re.ASCII)
    for names in (_NAMES, r"[a-z][\w:-]{0,40}")
)
_PAGE = re.compile(r"<(?:html|body|!doctype html)", re.IGNORECASE)
_ESCAPED_BY_MACHINE = re.compile(r"&(?:quot|apos|#0?39|#x27|#34|[lr][sd]quo);")


@dataclass
class _Gap:
    """White space and block tags between two stretches of text."""

    start: int
    end: int
    newlines: int = 0
    marker: str = ""  # what the next line begins with
    fence: str = ""  # what the last block ends with

    def edit(self, length: int) -> Edit:
        at_edge = self.start == 0 or self.end == length
        return self.start, self.end, self.fence + "\n" * self.newlines * (not at_edge) + self.marker


@dataclass
class _Markdown:
    """What tags stand for, given those that came before."""

    lists: list[int | None] = field(default_factory=list)  # the next number in each open list
    in_code_block: bool = False
    cells: int = 0  # so far in a table's row

    def block(self, tag: re.Match[str], gap: _Gap) -> None:
        """Note in the gap what a block's tag adds to it."""
        name = tag["name"].lower()
        opens = not tag["closing"]
        is_list = name in ("ul", "ol")
        is_inner_list = is_list and len(self.lists) > (0 if opens else 1)
        if name in _CELLS:
            # As a browser copies a table. A later step makes Markdown of that.
            gap.marker += "\t" * (opens and self.cells > 0)
            self.cells += opens
        elif name == "br":
            gap.newlines = min(2, gap.newlines + 1)
        else:
            gap.newlines = max(gap.newlines, 2 if name in _PARAGRAPHS and not is_inner_list else 1)

        if name == "tr":
            self.cells = 0
            gap.fence, gap.marker = gap.fence + gap.marker, ""  # a row may end in empty cells
        elif is_list and opens:
            stated = re.search(r"start=\"?(\d{1,6})", tag["attributes"] or "")
            first_number = int(stated[1]) if stated else 1
            self.lists.append(first_number if name == "ol" else None)
        elif is_list:
            del self.lists[-1:]
        elif name == "li" and opens:
            gap.marker = self._next_item()
        elif name == "pre" and opens:
            self.in_code_block = True
            gap.marker = "```"
        elif name == "pre":
            self.in_code_block = False
            gap.fence = "\n```"
        elif opens and name[0] == "h" and name[1].isdigit():
            gap.marker = "#" * int(name[1]) + " "

    def _next_item(self) -> str:
        indent = "   " * min(len(self.lists) - 1, 4)
        number = self.lists[-1] if self.lists else None
        if number is None:
            return f"{indent}- "
        self.lists[-1] = number + 1
        return f"{indent}{number}. "

    def inline(self, tag: re.Match[str]) -> str:
        """What stands in place of a tag or an entity within a line."""
        if tag["entity"]:
            return html.unescape(tag[0])
        name = (tag["name"] or "").lower()
        if name == "code" and self.in_code_block:
            language = re.search(r"language-([\w+#-]+)", tag["attributes"] or "")
            return "" if tag["closing"] else f"{language[1] if language else ''}\n"
        return _INLINE.get(name, "")


def _pieces(text: str) -> Iterator[tuple[re.Match[str], int]]:
    """Each tag or entity, and where it ends. Comments and hidden elements are taken whole."""
    position = 0
    markup = _IN_PAGE if _PAGE.search(text) else _IN_FRAGMENT
    while match := markup.search(text, position):
        position = match.end()
        name = (match["name"] or "").lower()
        if match[0] == "<!--" or (name in _HIDDEN and not match["closing"]):
            closing = re.compile(f"</{name}>" if name else "-->", re.IGNORECASE)
            found = closing.search(text, position)
            position = found.end() if found else len(text)
        yield match, position


def _edits(text: str) -> Iterator[Edit]:
    """An edit for each tag within a line, and one for each gap between blocks."""
    markdown = _Markdown()
    gap = None
    done = 0
    for match, end in _pieces(text):
        name = (match["name"] or "").lower()
        before = text[done : match.start()]
        is_block = name in _PARAGRAPHS or name in _LINES or name in _CELLS
        new = markdown.inline(match)
        if gap and (before.strip() or new):
            gap.end = match.start() - len(before.lstrip())
            yield gap.edit(len(text))
            gap = None
        if gap is None and (is_block or (match.start() == 0 and not new)):
            gap = _Gap(done + len(before.rstrip()), end)
        if gap is None:
            yield match.start(), end, new
        elif is_block:
            markdown.block(match, gap)
        done = end
    if gap:
        gap.end = len(text) - len(text[done:].lstrip())
        yield gap.edit(len(text))


def html_source(text: str, _: TokenCount) -> Change | None:
    """Turn HTML into Markdown."""
    if "<" not in text and "&" not in text:
        return None
    found = outside_code(_edits(text), text)
    if not found:
        return None
    # A model that is asked for a page writes the same tags, but it leaves its quotes unescaped.
    whole = found[0][0] == 0 and text.rstrip().endswith(">")
    chance = 0.96 if _ESCAPED_BY_MACHINE.search(text) else 0.6 if whole else 0.3
    return Change("HTML tags and entities", chance, found)
