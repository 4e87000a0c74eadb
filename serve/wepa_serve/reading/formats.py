"""The formats, and the module that reads each."""

import importlib
from collections.abc import Iterator
from typing import IO

from wepa_serve.reading.document import Part, ReadOptions

# format: (its module in `readers/`, the suffixes that suggest it)
_TABLE = {
    "text": ("text", ""),
    "html": ("html", ".html .htm .xhtml"),
    "eml": ("mail", ".eml .mht .mhtml"),
    "mbox": ("mailbox", ".mbox .mbx"),
    "docx": ("word", ".docx"),
    "pptx": ("slides", ".pptx"),
    "odf": ("opendocument", ".odt .odp .ods"),
    "rtf": ("rtf", ".rtf"),
    "pdf": ("pdf", ".pdf"),
    "epub": ("epub", ".epub"),
    "latex": ("latex", ".tex .ltx"),
    "subtitles": ("subtitles", ".srt .vtt .ass .ssa .sbv"),
    "notebook": ("notebook", ".ipynb"),
    "json": ("json_whole", ".json"),
    "jsonl": ("json_lines", ".jsonl .ndjson"),
    "events": ("events", ".sse"),
    "csv": ("separated", ".csv"),
    "tsv": ("separated", ".tsv .tab"),
    "xlsx": ("excel", ".xlsx"),
    "parquet": ("parquet", ".parquet"),
    "zip": ("zip_archive", ".zip"),
    "tar": ("tar_archive", ".tar"),
}
FORMATS = tuple(_TABLE)
BY_SUFFIX = {suffix: name for name, (_, some) in _TABLE.items() for suffix in some.split()}


def parts(name: str, stream: IO[bytes], how: ReadOptions) -> Iterator[Part]:
    """What the reader of `how.format` makes of a file. It is imported only now."""
    module, _ = _TABLE[how.format or "text"]
    reader = importlib.import_module(f"{__package__}.readers.{module}")
    return reader.read(name, stream, how)
