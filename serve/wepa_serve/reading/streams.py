"""Joining streams of any shape: records in which one field holds a text, a token at a time."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from wepa_serve.reading import chat_chunks, paths
from wepa_serve.reading.document import ReadOptions, Record, is_prose
from wepa_vllm.internal.text import are_pieces

_BATCH = 50  # records that are looked at together
_MAX_OPEN = 10_000  # texts at a time; beyond that, the oldest is taken to have been cut off
_KINDS = ("type", "event", "event_type")  # fields that say what an event is
_ENDING = re.compile(r"(?:\b|_)(?:end|finish|stop|done|complete)", re.IGNORECASE)
_LAST_FLAGS = ("stop", "done", "is_finished", "finish_reason", "generated_text")
_RESPONSE_ID = re.compile(r"(?:response|message|generation)_?id", re.IGNORECASE)
_FINISH = re.compile(r"finish_?reason$", re.IGNORECASE)  # at any depth
_TIME = re.compile(r"\d\d:\d\d")

Strings = dict[str, str]  # a record's, by path
Names = tuple[tuple[str, str], ...]  # the paths and values that all pieces of one text share


@dataclass
class _Text:
    first: Record
    path: str
    pieces: list[str] = field(default_factory=list)
    prose: dict[str, str] = field(default_factory=dict)  # in other fields, each with its path

    def as_record(self) -> Record:
        """The first record's plain fields, with the whole text in place of its piece."""
        whole = "".join(self.pieces)
        value: Any = whole
        if isinstance(self.first.value, dict):
            plain = {
                name: each
                for name, each in self.first.value.items()
                if not isinstance(each, dict | list) and not is_prose(str(each))
            }
            others = {path: text for text, path in self.prose.items() if text not in whole}
            value = plain | others | {self.path: whole}
        return replace(self.first, value=value, remarks=[*self.first.remarks, chat_chunks.JOINED])


def _naming_paths(rows: list[Strings], piece_path: str) -> list[str]:
    """The fields that say which text a piece belongs to. An event's own id or time does not."""
    columns = _columns(rows)
    return [
        path
        for path, values in columns.items()
        if path != piece_path
        and len(values) >= 0.8 * len(rows)
        and len(set(values)) <= max(1, len(values) / 2)
        and not _TIME.search(values[0])
    ]


def _columns(rows: Iterable[Strings]) -> dict[str, list[str]]:
    columns = defaultdict(list)
    for row in rows:
        for path, text in row.items():
            columns[path].append(text)
    return columns


def _holds_pieces(values: list[str], is_stream: bool) -> bool:
    """In what is known to be a stream, the pieces may be of any length."""
    padded = sum(value != value.strip() for value in set(values))
    return (is_stream and 3 * padded >= len(values) > 1) or are_pieces(values)


def _ends_text(value: Any, row: Strings) -> bool:
    if not isinstance(value, dict):
        return False
    is_an_ending = any(_ENDING.search(str(value.get(name))) for name in _KINDS)
    is_finished = any(text and _FINISH.search(path) for path, text in row.items())
    return is_an_ending or is_finished or any(value.get(name) for name in _LAST_FLAGS)


class _Joiner:
    def __init__(self, how: ReadOptions) -> None:
        self._how = how
        self._naming: dict[str, list[str]] = {}  # by the path of a field that holds pieces
        self._open: dict[tuple[str, Names], _Text] = {}

    def _is_stream(self, columns: dict[str, list[str]], rows: int) -> bool:
        """Whether records are known to be chunks: events, of one response, or mostly unfinished."""
        ids = (values for path, values in columns.items() if _RESPONSE_ID.fullmatch(path))
        finished = sum(len(values) for path, values in columns.items() if _FINISH.search(path))
        is_one_response = any(len(set(each)) == 1 for each in ids)
        return self._how.format == "events" or is_one_response or 0 < finished <= rows / 3

    def learn(self, rows: list[Strings]) -> None:
        """Find the fields that hold pieces. Rows with prose of their own are no stream."""
        columns = _columns(rows)
        is_stream = self._is_stream(columns, len(rows))
        for path, values in columns.items():
            if path in self._naming or not _holds_pieces(values, is_stream):
                continue
            own = [row for row in rows if path in row]
            others = (text for row in own for name, text in row.items() if name != path)
            if 5 * len(set(filter(is_prose, others))) <= max(5, len(own)):
                self._naming[path] = _naming_paths(own, path)

    def _close(self, row: Strings) -> Iterator[Record]:
        """End the texts whose ids this record does not contradict."""
        for key in list(self._open):
            ids = ((path, value) for path, value in key[1] if path not in _KINDS)
            if all(row.get(path, value) == value for path, value in ids):
                yield self._open.pop(key).as_record()

    def close_all(self, keeping: int = 0) -> Iterator[Record]:
        while len(self._open) > keeping:
            yield self._open.pop(next(iter(self._open))).as_record()

    def add(self, record: Record, row: Strings) -> Iterator[Record]:
        path = next((each for each in self._naming if each in row), None)
        if path is not None:
            names = [(each, row.get(each, "")) for each in self._naming[path]]
            if self._how.group_field:
                names.append(("", str(paths.at(record.value, self._how.group_field))))
            text = self._open.setdefault((path, tuple(names)), _Text(record, path))
            text.pieces.append(row[path])
            text.prose |= {each: name for name, each in row.items() if is_prose(each)}
        if self._open and _ends_text(record.value, row):
            yield from self._close(row)
        if path is None:
            yield record
        yield from self.close_all(keeping=_MAX_OPEN)


def _batches(records: Iterable[Record]) -> Iterator[list[Record]]:
    """Some records at a time. Those before any damage are still given."""
    batch: list[Record] = []
    try:
        for record in records:
            batch.append(record)
            if len(batch) == _BATCH:
                yield batch
                batch = []
    except Exception:
        yield batch
        raise
    yield batch


def joined(records: Iterable[Record], how: ReadOptions) -> Iterator[Record]:
    """The records, with one for each streamed text in place of its pieces."""
    joiner = _Joiner(how)
    for batch in _batches(chat_chunks.joined(records)):
        is_whole = [chat_chunks.JOINED in each.remarks or each.whole is not None for each in batch]
        rows = [
            {} if skipped else dict(paths.strings(record.value))
            for record, skipped in zip(batch, is_whole, strict=True)
        ]
        joiner.learn(rows)
        for record, row in zip(batch, rows, strict=True):
            yield from joiner.add(record, row)
    yield from joiner.close_all()
