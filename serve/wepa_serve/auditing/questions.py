"""What an audit asks: a plain prompt, or a request from a log."""

import contextlib
import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from wepa_serve.auditing.logs import LABELS
from wepa_serve.auditing.routes import Call, chat_of
from wepa_serve.reading.conversations import joined
from wepa_vllm.internal import BadPrompt, Chat, Prompt

GROUPS = "task", "language"
_LONGEST_GROUP = 60  # characters of a name


@dataclass(frozen=True)
class Question:
    call: Call
    source: str  # the file and the line, by which the record names it
    is_logged: bool = False  # and so brings its own settings
    answer: str | None = None  # the right one
    task: str | None = None
    language: str | None = None

    @classmethod
    def plain(cls, text: str, source: str, record: Any = None) -> "Question":
        return cls(chat_of(text.strip()), source, False, **_labels(record))

    @classmethod
    def logged(cls, call: Call, source: str, record: Any) -> "Question":
        return cls(call, source, True, **_labels(record))

    @cached_property
    def identity(self) -> str:
        """The same for questions that put the same prompt before the model."""
        return json.dumps(self.call.prompt_fields, sort_keys=True)

    @cached_property
    def prompt(self) -> Prompt | None:
        with contextlib.suppress(BadPrompt):
            return self.call.prompt()
        return None

    @property
    def text(self) -> str:
        """The words of the prompt."""
        if not isinstance(self.prompt, Chat):
            return self.prompt or ""
        return "\n".join(joined(each.get("content")) or "" for each in self.prompt.messages)


def _labels(record: Any) -> dict[str, str]:
    values = {name: record.get(name) for name in LABELS} if isinstance(record, dict) else {}
    given = {
        name: str(value).strip()
        for name, value in values.items()
        if isinstance(value, str | int | float) and str(value).strip()
    }
    return given | {name: given[name][:_LONGEST_GROUP] for name in GROUPS if name in given}
