"""Finding the text in a record: by a path, by the shapes of OpenAI's API, or by its looks."""

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import jmespath
from jmespath.exceptions import JMESPathError

from wepa_serve.reading.document import MAX_CHARACTERS, TOO_LONG, Document, Reading, Unreadable
from wepa_serve.reading.records import Record
from wepa_vllm.detection.common.prompt import BadPrompt, Prompt, prompt_from

DEFAULT_FIELD = "text"
_SAMPLED_RECORDS = 50
_PROSE_CHARACTERS = 30
_DEPTH = 6  # how deep to look for fields
_NAMED = 12  # how many of them an error names


class NoText(Unreadable):
    """Nothing in the records looks like a text."""


def at(value: Any, path: str) -> Any:
    """The value at a path, or None. A field's plain name comes first, whatever signs it holds."""
    if isinstance(value, dict) and path in value:
        return value[path]
    with contextlib.suppress(JMESPathError, RecursionError):
        return jmespath.search(path, value)
    return None


def _flat(content: Any) -> Any:
    """A message's content parts as one string."""
    if isinstance(content, list) and content and all(isinstance(part, dict) for part in content):
        texts = [part["text"] for part in content if isinstance(part.get("text"), str)]
        return "".join(texts) if texts else content
    return content


def _dicts(value: Any) -> list[dict[str, Any]]:
    return [each for each in value if isinstance(each, dict)] if isinstance(value, list) else []


def _prompt(request: Any, messages: Any = None) -> Prompt | None:
    if isinstance(request, dict):
        with contextlib.suppress(BadPrompt):
            if messages := request.get("messages") if messages is None else messages:
                return prompt_from(
                    messages, request.get("tools"), request.get("chat_template_kwargs")
                )
            return prompt_from(request.get("prompt"))
    return None


def _answers(value: Any) -> list[tuple[Any, Prompt | None]] | None:
    """What the assistant wrote, each with its prompt; None for a record of another shape."""
    if not isinstance(value, dict):
        return None
    response = value.get("response", value if "custom_id" not in value else {})
    body = response.get("body", response) if isinstance(response, dict) else {}
    body = body if isinstance(body, dict) else {}
    request = value.get("request", value)
    prompt = _prompt(request.get("body", request) if isinstance(request, dict) else None)
    if choices := _dicts(body.get("choices")):
        return [(at(each, "message.content") or each.get("text"), prompt) for each in choices]
    if body.get("object") == "response":
        return [
            (each.get("content"), prompt) for each in _dicts(body.get("output")) if each.get("role")
        ]
    messages = _dicts(value.get("messages"))
    if any("role" in each for each in messages):
        turns = [n for n, each in enumerate(messages) if each.get("role") == "assistant"]
        return [(messages[n].get("content"), _prompt(value, messages[:n])) for n in turns]
    return [] if "custom_id" in value and "response" in value else None  # a Batch call that failed


def _strings(value: Any, path: str = "", depth: int = 0) -> Iterator[tuple[str, str]]:
    if isinstance(value, str):
        yield path, value
    elif isinstance(value, dict) and depth < _DEPTH:
        for name, inner in value.items():
            yield from _strings(inner, f"{path}.{name}" if path else name, depth + 1)
    elif isinstance(value, list) and depth < _DEPTH:
        for index, inner in enumerate(value[:3]):
            yield from _strings(inner, f"{path}[{index}]", depth + 1)


def _is_prose(text: str) -> bool:
    return len(text) >= _PROSE_CHARACTERS and (text.count(" ") >= 3 or not text.isascii())


def _needs_a_field(record: Record) -> bool:
    value = record.value
    if record.problem or not isinstance(value, dict):
        return False
    return DEFAULT_FIELD not in value and _answers(value) is None


def _choose_field(sample: list[Record]) -> str:
    """The one field that holds prose."""
    values = [record.value for record in sample if _needs_a_field(record)]
    if any(isinstance(record.value, dict) and not _needs_a_field(record) for record in sample):
        return DEFAULT_FIELD
    strings = [pair for value in values for pair in _strings(value)]
    named = [path for path, _ in strings if path.lower() == DEFAULT_FIELD]
    prose = list(dict.fromkeys(named or (path for path, text in strings if _is_prose(text))))
    if len(prose) == 1 and not prose[0].endswith("[0]"):
        return prose[0]
    if prose:
        raise Unreadable(f"choose the text with --field; it may be {', '.join(prose[:_NAMED])}")
    names = ", ".join(islice(dict.fromkeys(name for value in values for name in value), _NAMED))
    raise NoText(f"no field looks like a text; choose one with --field from {names}")


def documents_of(record: Record, how: Reading, fallback: str = DEFAULT_FIELD) -> list[Document]:
    """The texts in a record. `fallback` is the field for one of no known shape."""
    value = record.value
    field = how.field or fallback
    blank = Document(record.source, problem=record.problem, note=record.note)
    if record.problem:
        return [blank]
    if how.id_field:
        blank = replace(blank, id=at(value, how.id_field))
        if blank.id is None:
            blank = replace(
                blank, note="; ".join(filter(None, [blank.note, f"it has no {how.id_field!r}"]))
            )
    answers = _answers(value)
    has_default = isinstance(value, dict) and DEFAULT_FIELD in value
    if (
        how.field
        or answers is None
        or (has_default and isinstance(value[DEFAULT_FIELD], str | list))
    ):
        content = value if isinstance(value, str) and not how.field else _flat(at(value, field))
        prompt = next((prompt for text, prompt in answers or () if _flat(text) == content), None)
        if content is None and not (isinstance(value, dict) and field in value):
            return [replace(blank, problem=f"it has no field {field!r} (see --field)")]
        if not isinstance(content, str | list):
            return [replace(blank, problem=f"field {field!r} is neither text nor token ids")]
        texts = [(content, prompt)]
    else:
        texts = [(text, prompt) for each, prompt in answers if isinstance(text := _flat(each), str)]
        if not texts:
            return [replace(blank, problem="it holds no text of an assistant")]
    found = []
    for number, (text, prompt) in enumerate(texts, 1):
        one = replace(blank, source=blank.source + f"#{number}" * (len(texts) > 1))
        too_long = len(text) > MAX_CHARACTERS
        found.append(
            replace(one, problem=TOO_LONG)
            if too_long
            else replace(one, content=text, prompt=prompt)
        )
    return found


def _unwrapped(sample: list[Record]) -> list[Record]:
    """The records inside an object that only wraps them, as exports do: {"data": [...]}."""
    if len(sample) == 1 and _needs_a_field(sample[0]):
        (record,) = sample
        lists = [
            each
            for each in record.value.values()
            if isinstance(each, list) and any(_is_prose(text) for _, text in _strings(each))
        ]
        if len(lists) == 1 and not any(
            _is_prose(v) for v in record.value.values() if isinstance(v, str)
        ):
            items = enumerate(lists[0], 1)
            return [replace(record, source=f"{record.source}:{n}", value=item) for n, item in items]
    return sample


def with_field(records: Iterable[Record], how: Reading) -> tuple[Iterator[Record], str]:
    """The records again, and the field to fall back on. The first few decide for all."""
    records = iter(records)
    fallback = DEFAULT_FIELD
    sample = list(islice(records, 1))
    if not how.field and sample and (sample[0].problem or _needs_a_field(sample[0])):
        sample += islice(records, _SAMPLED_RECORDS)
        sample = _unwrapped(sample) if how.format == "json" else sample
        if any(map(_needs_a_field, sample)):
            fallback = _choose_field(sample[:_SAMPLED_RECORDS])
    return chain(sample, records), fallback


def documents(records: Iterable[Record], how: Reading) -> Iterator[Document]:
    records, fallback = with_field(records, how)
    return (document for record in records for document in documents_of(record, how, fallback))
