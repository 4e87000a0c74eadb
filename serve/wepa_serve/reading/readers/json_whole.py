"""A JSON file. The items of a list are records, and so is any other value."""

import io
import json
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import repeat
from typing import IO, Any

from wepa_serve.reading import (
    conversations,
    decoding,
    fields,
    paths,
    rich_text,
    streams,
    tables,
    unpacking,
)
from wepa_serve.reading.document import Part, ReadOptions, Record, Records, Unreadable
from wepa_serve.reading.readers import text

_SPACE = re.compile(f"[{tables.BLANK}]*")


def _values(text: str) -> Iterator[Any]:
    """The JSON values in a text: one, or several in a row as `jq` prints them."""
    decoder = json.JSONDecoder(strict=False)
    position = 0
    while (position := _SPACE.match(text, position).end()) < len(text):  # type: ignore[union-attr]
        try:
            value, position = decoder.raw_decode(text, position)
        except json.JSONDecodeError as error:
            raise Unreadable(f"it is not valid JSON (line {error.lineno}); see --format") from None
        yield value


def values(stream: IO[bytes], how: ReadOptions) -> tuple[list[Any], list[str]]:
    source, remarks = decoding.decode(unpacking.whole(stream), how.encoding)
    return list(_values(source)), remarks


def _wrapped(value: Any) -> list[Any] | None:
    """The records inside an object that only wraps them, as exports do: {"data": [...]}."""
    if not isinstance(value, dict) or "text" in value or conversations.answers(value) is not None:
        return None
    wordy = [each for each in value.values() if rich_text.has_prose(each)]
    return wordy[0] if len(wordy) == 1 and isinstance(wordy[0], list) else None


def _are_told_apart(rows: list[Any], how: ReadOptions) -> bool:
    """Whether the caller asks for the id or the author of each."""
    asked = filter(None, (how.id_field, how.group_field))
    return any(paths.at(rows[0], field) is not None for field in asked)


def _items(found: list[Any], how: ReadOptions) -> list[Any]:
    items = found[0] if len(found) == 1 and isinstance(found[0], list) else found
    if how.field:
        return items
    is_chat = items and all(isinstance(item, dict) and "role" in item for item in items)
    if is_chat:
        return [{"messages": items}]
    rows = (_wrapped(items[0]) if len(items) == 1 else None) or items
    if rich_text.are_blocks(rows) and not _are_told_apart(rows, how):
        return [items] if rows is items else items
    return rows


def read(name: str, stream: IO[bytes], how: ReadOptions) -> Iterator[Part]:
    head, stream = unpacking.look_ahead(stream)
    found, remarks = values(stream, how)
    items = _items(found, how)
    is_alone = len(items) == 1 and items[0] is found[0]
    sources = [name] if is_alone else [f"{name}:{n}" for n in range(1, len(items) + 1)]
    records = list(streams.joined(map(Record, sources, items, repeat(()), repeat(remarks)), how))
    if len(head) < unpacking.HEAD_BYTES and found and not fields.columns_of(records, how):
        # A model may write JSON itself.
        whole = text.document(name, io.BytesIO(head), how.encoding)
        yield replace(whole, remarks=["no field looks like a text, so the whole file was tested"])
    else:
        yield Records(name, iter(records))
