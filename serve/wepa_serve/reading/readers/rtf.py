"""Rich Text Format."""

import re
from collections.abc import Iterator
from typing import IO

from wepa_serve.reading import decoding, office, unpacking
from wepa_serve.reading.document import (
    Document,
    Part,
    ReadOptions,
    Skipped,
    is_prose,
    library,
    pictures,
)

# striprtf passes over these groups, so each is cut out and read by itself.
_GROUP = re.compile(
    r"\{(?:\\\*)?\s*\\(footnote|annotation|shptxt|dptxbxtext|(?:header|footer)[flr]?)(?![a-z])"
)
_BRACE = re.compile(r"\\.|[{}]", re.DOTALL)
_PROPERTY = re.compile(r"\{\\(?:title|subject|doccomm|comment|keywords|staticval)\b ?([^{}]*)\}")
_MARKER = re.compile(r"\\(?:pntext|listtext)(?![a-z]) ?")  # a list's number or bullet
_BULLET = re.compile(r"^[ \t]*[\u00b7\u2022\uf0b7]\s*\t|^[ \t]*(\d+\.)\t", re.MULTILINE)


def _groups(source: str) -> Iterator[tuple[str, str]]:
    """The kind and the content of each group that striprtf would pass over."""
    end = 0
    while opening := _GROUP.search(source, end):
        depth = 1
        end = len(source)
        for brace in _BRACE.finditer(source, opening.end()):
            depth += (brace[0] == "{") - (brace[0] == "}")
            if not depth:
                end = brace.start()
                break
        yield opening[1], source[opening.end() : end]


def _plain(source: str, encoding: str) -> str:
    convert = library("striprtf.striprtf", "striprtf").rtf_to_text
    marked = re.sub(r"\\par(?![a-z])", r"\\par\\par", _MARKER.sub("", source))
    text = convert(marked, encoding=encoding, errors="replace")
    text = text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")  # \u gives halves
    return re.sub(r"\n{3,}", "\n\n", _BULLET.sub(lambda item: f"{item[1] or '-'} ", text))


def read(name: str, stream: IO[bytes], how: ReadOptions) -> Iterator[Part]:
    source, _ = decoding.decode(unpacking.whole(stream), how.encoding)
    page = re.search(r"\\ansicpg(\d+)", source[:4096])
    encoding = (page and decoding.trusted(f"cp{page[1]}", b"")) or "cp1252"
    groups = [(kind, _plain(f"{{{inner}}}", encoding).strip()) for kind, inner in _groups(source)]
    beside = dict.fromkeys(text for kind, text in groups if kind != "annotation")
    skipped = pictures(source.count("\\pict"))
    if "\\objdata" in source:
        skipped.append(Skipped("embedded files", "save each by itself"))
    yield Document.extracted(name, [_plain(source, encoding), *beside], skipped)
    yield from office.aside(f"{name}#comments", [t for kind, t in groups if kind == "annotation"])
    properties = (_plain(f"{{{each[1]}}}", encoding).strip() for each in _PROPERTY.finditer(source))
    yield from office.aside(f"{name}#properties", list(filter(is_prose, properties)))
