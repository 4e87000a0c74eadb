"""Telling what a file is, by its first bytes and then by its name."""

import contextlib
import json
import re
import zipfile
from dataclasses import replace
from pathlib import PurePath
from typing import IO

from wepa_serve.reading import chat_chunks, conversations, decoding, unpacking
from wepa_serve.reading.document import ReadOptions, Unreadable
from wepa_serve.reading.formats import BY_SUFFIX

_BINARY = ("pdf", "docx", "pptx", "xlsx", "odf", "epub", "parquet", "zip", "tar")
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"
_BY_MEMBER = {
    "word/": "docx",
    "xl/": "xlsx",
    "ppt/": "pptx",
    "META-INF/container.xml": "epub",
    "META-INF/manifest.xml": "odf",
}
_HEADERS = r"(?:[\w-]+:.*\n(?:[ \t].*\n)*)"
# For a file whose name says nothing
_BY_OPENING = {
    "mbox": re.compile(rf"From \S+ .*\d:\d\d.*\n{_HEADERS}"),
    "eml": re.compile(rf"{_HEADERS}*?(?:mime-version|content-transfer-encoding):", re.I),
    "events": re.compile(
        rf"(?:HTTP/.*\n{_HEADERS}*)?(?:(?:(?:event|id|retry)?:.*)?\r?\n)*+data: ?\{{"
    ),
    "subtitles": re.compile(r"WEBVTT\b|\d+\s*\n\d+:\d\d:\d\d[,.]\d+ *-->"),
    "latex": re.compile(r"(?:(?:%.*|\r)?\n)*+\\documentclass"),
    "notebook": re.compile(r'\{\s*"cells":\s*\[\s*\{'),
}


def _of_zip(stream: IO[bytes]) -> str:
    with zipfile.ZipFile(stream) as archive:
        names = archive.namelist()
    stream.seek(0)
    for start, found in _BY_MEMBER.items():
        is_office = start.endswith("/")
        if any(name.startswith(start) for name in names) and (
            not is_office or any(name.startswith(start) and name.endswith(".xml") for name in names)
        ):
            return found
    return "zip"


def _parsed(text: str) -> object:
    with contextlib.suppress(ValueError, RecursionError):
        return json.loads(text, strict=False)
    return None


def _is_model_output(value: object) -> bool:
    return chat_chunks.is_chunk(value) or conversations.answers(value) is not None


def _of_text(suffix: str, text: str, how: ReadOptions, expect_lines: bool) -> str:
    lines = [line for line in re.split(r"[\r\n]+", text, maxsplit=9)[:9] if line.strip()] or [""]
    objects = [value for value in map(_parsed, lines) if isinstance(value, dict)]
    opens_with_one = isinstance(_parsed(lines[0]), dict)
    named = BY_SUFFIX.get(suffix)
    if named in (None, "json", "jsonl"):
        for found, opening in _BY_OPENING.items():
            if opening.match(text[:8192]):
                return found
    if named == "json":
        return "jsonl" if opens_with_one and len(lines) > 1 else "json"
    may_be_json = (
        not how.field_is_optional or lines[0].startswith(("{", "[{")) or lines[0].strip() == "["
    )
    if named == "jsonl" or (how.field and not named and may_be_json):
        spread_over_lines = lines[0].strip() in ("[", "{") and len(lines) > 1
        return "json" if spread_over_lines or lines[0].startswith("[{") else "jsonl"
    if named:
        return named
    if objects and expect_lines:
        return "jsonl"
    if opens_with_one and (suffix == ".log" or any(map(_is_model_output, objects))):
        return "jsonl"
    return "json" if _is_model_output(_parsed(text)) else "text"


def identify(
    name: str, stream: IO[bytes], how: ReadOptions, expect_lines: bool = False
) -> tuple[IO[bytes], ReadOptions]:
    """The file without any compression round it, and the reading with its format filled in.

    With `expect_lines`, any JSON object among its first lines makes a file JSON Lines.
    """
    path = PurePath(name.lower())
    stream = unpacking.unpacked(stream)
    suffix = (PurePath(path.stem) if path.suffix in unpacking.PACKED_SUFFIXES else path).suffix
    head, stream = unpacking.look_ahead(stream)
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        stream = unpacking.seekable(stream)
        found = _of_zip(stream)
    elif head.startswith(_OLD_OFFICE):
        raise Unreadable(
            "it is an old or password-protected Office file; save it as .docx, .xlsx or .eml"
        )
    elif head.startswith(b"PAR1") and (suffix == ".parquet" or b"\0" in head):
        found = "parquet"
    elif head.startswith(b"%PDF-") or (suffix == ".pdf" and b"%PDF-" in head[:1024]):
        found = "pdf"
    elif head[257:263] in (b"ustar\0", b"ustar ") and b"\0" in head[:257]:
        found = "tar"
    elif head.lstrip().startswith(rb"{\rtf"):
        found = "rtf"
    elif BY_SUFFIX.get(suffix) in _BINARY and not how.format:
        raise Unreadable(f"it is no {suffix} file, whatever its name says; see --format")
    else:
        text = head.decode(how.encoding or decoding.by_marks(head), "replace")
        found = _of_text(suffix, text.lstrip("\ufeff \t\r\n"), how, expect_lines)
    return stream, replace(how, format=how.format or found)
