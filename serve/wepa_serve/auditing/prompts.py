"""The prompts of an audit, with what their records say about them."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any

from wepa_serve.reading import ReadOptions, read_paths

GROUPS = "task", "language"
_LABELS = "{answer: answer, task: task, language: language}"
_FIRST_QUESTION = "messages[?role=='user'] | [0].content"  # of a chat that has no answer yet
_LONGEST_GROUP = 60  # characters of a name


@dataclass(frozen=True)
class Question:
    text: str
    answer: str | None = None  # the right one
    task: str | None = None
    language: str | None = None


def _question(text: str, labels: Any) -> Question:
    given = {
        name: str(value).strip()
        for name, value in (labels or {}).items()
        if isinstance(value, str | int | float) and str(value).strip()
    }
    groups = {name: given[name][:_LONGEST_GROUP] for name in GROUPS if name in given}
    return Question(text.strip(), given.get("answer"), **groups)


def _read(path: str, field: str | None, warn: Callable[[str], None]) -> list[Question]:
    documents = list(read_paths([path], ReadOptions(field=field, group_field=_LABELS)))
    if not field and path != "-" and all("assistant" in (each.problem or "") for each in documents):
        return _read(path, _FIRST_QUESTION, warn)
    for each in documents:
        if each.problem:
            warn(f"{each.source}: {each.problem}")
    questions = [
        _question(each.question or each.as_shown() or "", each.group) for each in documents
    ]
    if len(documents) == 1 and documents[0].source in (path, "<stdin>"):
        questions = [Question(line.strip()) for line in questions[0].text.splitlines()]
    distinct: dict[str, Question] = {}
    for question in questions:
        if question.text:
            distinct.setdefault(question.text, question)
    if not distinct:
        raise ValueError(f"found no prompt in {path}")
    return list(distinct.values())


def load(
    path: str | None, field: str | None, warn: Callable[[str], None]
) -> tuple[list[Question], dict[str, Any]]:
    """The prompts of a file, or else those built in; and how the record names them."""
    if path:
        questions = _read(path, field, warn)
    else:
        lines = files(__package__).joinpath("prompts.txt").read_text("utf-8").splitlines()
        questions = list(map(Question, lines))
    sha256 = hashlib.sha256(json.dumps([each.text for each in questions]).encode()).hexdigest()
    source = f"from {Path(path).name}" if path else "built in"
    return questions, {"source": source, "count": len(questions), "sha256": sha256}
