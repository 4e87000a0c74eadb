"""Reading the file of `--prompts`, which is a log of requests or a list of prompts."""

import hashlib
import io
import json
import os
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from importlib.resources import files
from pathlib import Path
from typing import Any

from wepa_serve.auditing import logs
from wepa_serve.auditing.questions import Question
from wepa_serve.auditing.routes import CHAT, Call
from wepa_serve.auditing.unused import Unused
from wepa_serve.reading import Document, ReadOptions, read, read_paths
from wepa_vllm.internal import Chat

BUILT_IN = "built in"
_WHOLE = "@"  # the JMESPath of a record itself, which then comes back as its document's group
_FIRST_MESSAGE = "messages[?role=='user'] | [0].content"
_BEGUN_EARLIER = (
    "an earlier release began this audit, and did not send it whole; audit into a new folder"
)


@dataclass(frozen=True)
class Prompts:
    questions: list[Question]
    source: str
    unused: Unused

    @property
    def are_logged(self) -> bool:
        return any(each.is_logged for each in self.questions)

    @cached_property
    def named(self) -> dict[str, Any]:
        """How the journal and the record name them."""
        asked = [
            [each.call.route, each.call.body] if each.is_logged else each.text
            for each in self.questions
        ]
        sha256 = hashlib.sha256(json.dumps(asked).encode()).hexdigest()
        return {"source": self.source, "count": len(asked), "sha256": sha256}


@dataclass(frozen=True)
class _Record:
    source: str
    value: Any  # None if there is a problem
    problem: str | None = None


class _File:
    """A file or folder that can be read in several ways, also from a pipe."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._piped = None
        if path == "-":
            self._piped = sys.stdin.buffer.read()
        elif Path(path).is_fifo():
            self._piped = Path(path).read_bytes()
        self.name = "<stdin>" if path == "-" else Path(path).name

    def documents(self, field: str | None, **more: Any) -> list[Document]:
        """Their sources lack the folders above, which are no business of the record's readers."""
        how = ReadOptions(field=field, group_field=_WHOLE, needs_text=True, **more)
        if self._piped is not None:
            return list(read(self.name, io.BytesIO(self._piped), how))
        above = self._path.rstrip(os.sep).removesuffix(self.name)
        found = read_paths([self._path], how)
        return [replace(each, source=each.source.removeprefix(above)) for each in found]


def _lines(source: str, text: str) -> Iterator[tuple[str, str]]:
    numbered = enumerate(text.splitlines(), 1)
    return ((f"{source}:{number}", line) for number, line in numbered if line.strip())


def _unwrapped(source: str, value: Any) -> list[_Record]:
    """The records in an export such as {"data": [...]}; or else the one that was given."""
    is_wrapper = isinstance(value, dict) and not logs.is_request(value)
    for inner in value.values() if is_wrapper else ():
        if isinstance(inner, list) and any(map(logs.is_request, inner)):
            return [_Record(f"{source}:{n}", each) for n, each in enumerate(inner, 1)]
    return [_Record(source, value)]


def _records(file: _File, field: str | None) -> list[_Record]:
    """Each record whole. With a field, the value there joins it as its request."""
    records = []
    for each in file.documents(_WHOLE, id_field=field, field_is_optional=True):
        if field and isinstance(each.group, dict):
            labels = {name: each.group.get(name) for name in logs.LABELS}
            records.append(_Record(each.source, labels | {"request": each.id}))
        elif each.group is not None:
            records += _unwrapped(each.source, each.group)
        elif each.problem:
            is_null = repr(_WHOLE) in each.problem  # which a reader takes for a missing field
            records.append(_Record(each.source, None, None if is_null else each.problem))
        else:  # a log may look like text, if its first line is cut
            lines = _lines(each.source, each.as_shown() or "")
            records += (_Record(source, logs.decoded(line)) for source, line in lines)
    values = [each.value for each in records]
    is_one_chat = all(logs.are_messages([value]) for value in values)
    return [_Record(file.name, values)] if values and is_one_chat else records


def _of_log(records: list[_Record], unused: Unused) -> list[Question]:
    """A request that was logged twice stays twice, so that it has its weight in the traffic."""
    questions = []
    for record in records:
        source, value = record.source, record.value
        text = value.get("text") if isinstance(value, dict) else None
        if record.problem:
            unused.add(source, _cause(record.problem))
        elif isinstance(text, str) and text.strip() and not logs.is_request(value):
            questions.append(Question.plain(text, source, value))
        else:
            try:
                questions.append(Question.logged(logs.request_in(value), source, value))
            except logs.Unusable as error:
                unused.add(source, str(error))
    return questions


def _cause(problem: str) -> str:
    """A reader's problem without its advice, which names flags of `wepa detect`."""
    return "; ".join(part for part in problem.split("; ") if "--format" not in part)


def _shuffled(questions: list[Question]) -> list[Question]:
    """In an order that is always the same, and in which the first few are a fair sample."""
    places = sorted(range(len(questions)), key=lambda n: hashlib.sha256(b"%d" % n).digest())
    return [questions[place] for place in places]


def _question(document: Document) -> Question:
    """What a document answers, if it is an answer in a chat's export; or else its own text."""
    prompt = document.prompt
    if isinstance(prompt, Chat):
        return Question.logged(Call(CHAT, prompt.as_request()), document.source, document.group)
    return Question.plain(prompt or document.as_shown() or "", document.source, document.group)


def _listed(questions: list[Question], file: _File) -> list[Question]:
    """Each prompt once. A file that is a single text has one on each line."""
    if [each.source for each in questions] == [file.name] and not questions[0].is_logged:
        lines = _lines(file.name, questions[0].text)
        questions = [Question.plain(line, source) for source, line in lines]
    distinct: dict[str, Question] = {}
    for question in questions:
        if question.text:
            distinct.setdefault(question.identity, question)
    return list(distinct.values())


def _of_list(file: _File, field: str | None, unused: Unused) -> list[Question]:
    documents = file.documents(field)
    questions = list(map(_question, documents))
    for document, question in zip(documents, questions, strict=True):
        if document.problem or not question.text:
            unused.add(document.source, _cause(document.problem or "it holds no text"))
    return _listed(questions, file)


def _messages_alone(file: _File, field: str | None) -> list[Question]:
    """The prompts that release 0.2.0 took from a log: one message of the user for each answer."""
    documents = file.documents(field)
    if not field and not any(each.content for each in documents):
        documents = file.documents(_FIRST_MESSAGE)
    questions = [
        Question.plain(each.question or each.as_shown() or "", each.source, each.group)
        for each in documents
    ]
    return _listed(questions, file)


def _name_those_not_sent(whole: Iterable[Question], earlier: Prompts) -> None:
    sent = {json.dumps(each.call.body) for each in earlier.questions}
    for question in whole:
        if json.dumps(question.call.body) not in sent:
            earlier.unused.add(question.source, _BEGUN_EARLIER)


def _built_in() -> Prompts:
    text = files(__package__).joinpath("prompts.txt").read_text("utf-8")
    questions = [Question.plain(line, source) for source, line in _lines(BUILT_IN, text)]
    return Prompts(questions, BUILT_IN, Unused())


def load(path: str | None, field: str | None, begun_with: dict[str, Any] | None = None) -> Prompts:
    """The requests or prompts of a file, or else the prompts that are built in.

    `begun_with` is how the journal of an audit that is being resumed names its prompts.
    """
    if not path:
        return _built_in()
    file = _File(path)
    unused = Unused()
    records = _records(file, field)
    if any(logs.is_request(each.value) for each in records):
        questions = _of_log(records, unused)
    else:
        questions = _of_list(file, field, unused)
    if any(each.is_logged for each in questions):
        questions = _shuffled(questions)
    prompts = Prompts(questions, f"from {Path(path).name}", unused)

    if begun_with not in (None, prompts.named):
        earlier = replace(prompts, questions=_messages_alone(file, field))
        if earlier.named == begun_with:
            _name_those_not_sent(questions, earlier)
            return earlier
    if not questions:
        causes = [f"{each['sources'][0]}: {each['reason']}" for each in unused.listed()]
        raise ValueError("; ".join([f"found no prompt in {path}", *causes[:3]]))
    return prompts
