"""JSON Lines."""

import json
from collections.abc import Iterator
from dataclasses import replace
from typing import IO

from wepa_serve.reading import decoding, streams, tables
from wepa_serve.reading.document import (
    MAX_CHARACTERS,
    TOO_LONG,
    Part,
    ReadOptions,
    Record,
    Records,
    is_prose,
)


def lines(name: str, stream: IO[bytes], how: ReadOptions, first: int = 1) -> Iterator[Record]:
    """A record for each line that is not empty, with the line as its value."""
    text, guessed = decoding.characters(stream, how.encoding)
    for number, line in enumerate(iter(lambda: text.readline(MAX_CHARACTERS), ""), first):
        if len(line) == MAX_CHARACTERS:
            while line and line[-1] not in "\r\n":
                line = text.readline(MAX_CHARACTERS)
            yield Record.unreadable(f"{name}:{number}", TOO_LONG)
        elif line := line.strip(tables.BLANK):
            line, repaired = decoding.repair(line)
            yield Record(f"{name}:{number}", line, (), guessed + repaired)


def parsed(line: Record) -> Record:
    if line.problem:
        return line
    try:
        return replace(line, value=json.loads(line.value, strict=False))
    except (ValueError, RecursionError):
        advice = ["--format text tests the file as it stands"] * is_prose(line.value)
        problem = "; ".join(["it is not valid JSON", *line.remarks, *advice])
        return Record.unreadable(line.source, problem)


def records(name: str, stream: IO[bytes], how: ReadOptions, first: int = 1) -> Iterator[Record]:
    return streams.joined(map(parsed, lines(name, stream, how, first)), how)


def read(name: str, stream: IO[bytes], how: ReadOptions) -> Iterator[Part]:
    yield Records(name, records(name, stream, how))
