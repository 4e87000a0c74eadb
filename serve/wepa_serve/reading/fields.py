"""Finding the texts in a record: by a path, by the shapes of models' output, or by their looks.

Whichever way they are found, the record is then searched for prose that they do not hold. That is
named in each result, so no rule here can drop a text in silence.
"""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import Any

from wepa_serve.reading import conversations, paths, rich_text
from wepa_serve.reading.document import (
    MAX_CHARACTERS,
    TOO_LONG,
    Document,
    ReadOptions,
    Record,
    Records,
    Skipped,
    Unreadable,
    is_prose,
)
from wepa_vllm.internal import Prompt

DEFAULT_FIELD = "text"
_ANSWER = "answer"  # stands for the field of whatever a model wrote in a log
_SAMPLED_RECORDS = 50
_TABLES = ("csv", "tsv", "xlsx", "odf")  # where a column's name does not make a row a model's log


@dataclass(frozen=True)
class _Text:
    content: Any
    label: str = ""  # follows the record's source, after a #
    prompt: Prompt | None = None
    field: str | None = None  # its path, or `_ANSWER`
    is_guessed: bool = False  # the field was chosen by its looks


def _answers(value: Any, how: ReadOptions) -> list[conversations.Answer] | None:
    return None if how.format in _TABLES else conversations.answers(value)


def _by_shape(answers: list[conversations.Answer]) -> list[_Text]:
    """Turns are numbered if there are several. Empty content beside a tool call is no text."""
    answers = [each for each in answers if each.text] or answers
    numbers = {turn: n for n, turn in enumerate(dict.fromkeys(a.turn for a in answers), 1)}
    texts = []
    for answer in answers:
        number = numbers[answer.turn] if len(numbers) > 1 else ""
        texts.append(_Text(answer.text, f"{number} {answer.label}".strip(), answer.prompt, _ANSWER))
    return texts


def _by_path(value: Any, how: ReadOptions) -> list[_Text]:
    assert how.field is not None
    found = paths.at(value, how.field)
    found = rich_text.joined(found) or found
    if isinstance(found, list) and found and all(isinstance(each, str | list) for each in found):
        several = enumerate(paths.strings(found), 1)
        if texts := [_Text(text, str(number)) for number, (_, text) in several]:
            return texts
    content = (conversations.joined(found) or found) if isinstance(found, list) else found
    if content is None and isinstance(value, dict) and how.field in value:
        content = ""
    if content is None and not how.needs_text and not rich_text.has_prose(value):
        return []
    if content is None:
        raise Unreadable(f"it has no field {how.field!r} (see --field)")
    if not isinstance(content, str | list):
        raise Unreadable(f"field {how.field!r} is neither text nor token ids")
    prompts = (each.prompt for each in _answers(value, how) or () if each.text == content)
    return [_Text(content, prompt=next(prompts, None))]


def _by_default_field(value: Any) -> list[_Text]:
    found = paths.at(value, DEFAULT_FIELD) if isinstance(value, dict) else None
    if isinstance(found, list) and all(isinstance(each, dict) for each in found):
        found = conversations.joined(found)
    is_ids = isinstance(found, list) and not any(paths.strings(found))
    return [_Text(found, field=DEFAULT_FIELD)] if isinstance(found, str) or is_ids else []


def _by_looks(value: Any, columns: Sequence[str]) -> list[_Text]:
    """The field `text`, the fields that hold prose in most files' rows, and any other prose."""
    value = rich_text.with_lists_joined(value)
    named = _by_default_field(value)
    usual = set(columns)  # a record may have as many as a table has cells
    others = [
        (path, text)
        for path, text in paths.strings(value)
        if not (named and path.casefold().split("[")[0] == DEFAULT_FIELD)
        and (is_prose(text) or paths.general(path) in usual)
    ]
    filled = [(path, text) for path, text in others if text.strip()]
    others = filled if filled or named else others[:1]
    is_alone = not named and len(others) == 1 and len(columns) <= 1
    found = []
    for path, text in others:
        label = "" if is_alone else path
        # A cell may hold a whole logged response.
        logged = conversations.answers({"response": text}) if text.startswith("{") else None
        inner = [replace(t, label=f"{label} {t.label}".strip()) for t in _by_shape(logged or [])]
        found += [replace(each, field=path) for each in inner]
        if not inner:
            found.append(_Text(text, label, field=path or None, is_guessed=bool(path)))
    return named + found


def _texts(record: Record, how: ReadOptions, columns: Sequence[str]) -> list[_Text]:
    value = record.value
    if record.whole is not None:
        return [_Text(record.whole)]
    if how.field:
        return [replace(each, field=how.field) for each in _by_path(value, how)]
    if isinstance(value, str):
        return [_Text(value)]
    if (answers := _answers(value, how)) is None:
        return _by_looks(value, columns)
    shaped = _by_shape(answers)
    own = [t for t in _by_default_field(value) if all(t.content != s.content for s in shaped)]
    if own:
        shaped = [replace(each, label=each.label or _ANSWER) for each in shaped]
    if not own + shaped:
        raise Unreadable("it holds no text of an assistant; name another text with --field")
    return own + shaped


def _left_out(record: Record, texts: list[_Text], how: ReadOptions) -> list[Skipped]:
    if record.whole is not None:
        return []
    tested = {each.content for each in texts if isinstance(each.content, str)}
    missing = [
        path
        for path, text in paths.strings(record.value)
        if text not in tested and is_prose(text) and not _is_held(text, tested)
    ]
    what = paths.listed(missing)
    if not how.field:
        what = f"the prose in {what} that is not the model's answer"
    skipped = [Skipped(what, "name it with --field")] if missing else []
    if how.format not in _TABLES and any(map(is_prose, paths.short_names(record.value))):
        skipped.append(Skipped("the prose in the names of its fields", "give --format text"))
    return skipped


def _is_held(text: str, tested: set[str]) -> bool:
    """Whether it is a part of a tested text. With many, the search would be slow: say no."""
    if len(tested) > _SAMPLED_RECORDS:
        return False
    # A tool call's arguments are tested as JSON, and a response may be logged as a string of it.
    forms = text.strip(), json.dumps(text, ensure_ascii=False)[1:-1]
    if any(form in each for form in forms for each in tested):
        return True
    inner = [each for _, each in paths.strings(conversations.as_object(text))]
    return bool(inner) and all(_is_held(each, tested) for each in filter(is_prose, inner))


def _fields_side_by_side(texts: list[_Text], columns: Sequence[str]) -> list[str]:
    """The fields that hold a record's texts, with those that do in the rest of its table."""
    own = [paths.general(text.field) for text in texts if text.field]
    is_guessed = any(text.is_guessed for text in texts)
    return list(dict.fromkeys([*own, *columns] if is_guessed else own))


def documents_of(record: Record, how: ReadOptions, columns: Sequence[str]) -> list[Document]:
    """The texts in a record. A log's row with no prose and none of the `columns` has none."""
    blank = Document(record.source, None, record.skipped, record.remarks, record.problem)
    if record.problem:
        return [blank]
    if how.id_field:
        blank = replace(blank, id=paths.at(record.value, how.id_field))
        if blank.id is None and not how.field_is_optional:
            blank = replace(blank, remarks=[*blank.remarks, f"it has no {how.id_field!r}"])
    if how.group_field:
        blank = replace(blank, group=paths.at(record.value, how.group_field))
    try:
        texts = _texts(record, how, columns)
    except Unreadable as error:
        return [replace(blank, problem=str(error))]
    if not texts and isinstance(record.value, dict):
        empty = (column for column in columns if record.value.get(column, "") is None)
        texts = [_Text("", field=column) for column in islice(empty, 1)]
    is_missed = bool(columns) and how.needs_text
    if not texts and (is_missed or record.skipped or _left_out(record, texts, how)):
        return [replace(blank, problem=f"it has no text in {paths.listed(columns)} (see --field)")]

    blank = replace(blank, skipped=[*blank.skipped, *_left_out(record, texts, how)])
    side_by_side = _fields_side_by_side(texts, columns) if how.group_field else []
    found = []
    for text in texts:
        source = blank.source + f"#{text.label}" * bool(text.label)
        field = text.field and paths.general(text.field)
        others = tuple(each for each in side_by_side if each != field)
        one = replace(blank, source=source, field=field, other_fields=others)
        if text.is_guessed:
            one = replace(one, remarks=[*one.remarks, f"text taken from {text.field}"])
        if len(text.content) > MAX_CHARACTERS:
            found.append(replace(one, problem=TOO_LONG))
        else:
            found.append(replace(one, content=text.content, prompt=text.prompt))
    return found


def columns_of(sample: Sequence[Record], how: ReadOptions) -> list[str]:
    """The fields that hold the texts in these records. Even a short value there is tested."""
    found = []
    for record in sample:
        if record.problem:
            continue
        value = record.value
        if how.field or isinstance(value, str) or _answers(value, how) is not None:
            found.append(how.field or DEFAULT_FIELD)
            continue
        value = rich_text.with_lists_joined(value)
        found += [DEFAULT_FIELD] * len(_by_default_field(value))
        prose = (paths.general(path) for path, text in paths.strings(value) if is_prose(text))
        found += [path for path in prose if path.casefold() != DEFAULT_FIELD]
    return list(dict.fromkeys(found))


def sample_of(records: Iterator[Record]) -> list[Record]:
    return list(islice(records, _SAMPLED_RECORDS))


def documents(table: Records, how: ReadOptions) -> Iterator[Document]:
    sample = sample_of(table.records)
    columns = columns_of(sample, how)
    has_text = False
    for record in chain(sample, table.records):
        for document in documents_of(record, how, columns):
            has_text = True
            yield document
    if sample and not has_text and not table.may_lack_text:
        names = paths.listed(path for record in sample for path, _ in paths.strings(record.value))
        choice = f" from {names}" if names else ""
        problem = f"no field looks like a text; choose one with --field{choice}"
        if how.field:
            problem = f"it has no field {how.field!r}; choose one with --field{choice}"
        yield Document.unreadable(table.source, problem)
