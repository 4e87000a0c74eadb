"""The text in an answer, as the person who meets it would send it to a detector.

A program takes a tool call or a JSON answer apart, and shows or stores only its strings. Those have
lost the names and the punctuation around them, and with these some of the mark.
"""

import json
from dataclasses import dataclass

from wepa_serve.auditing.questions import Question
from wepa_serve.auditing.routes import Answer
from wepa_serve.reading.document import is_prose
from wepa_serve.reading.paths import strings

TEXT = "text"


@dataclass(frozen=True)
class Texts:
    kind: str  # text, tool call or JSON answer
    received: str  # by the client
    met: str  # by a reader


def _taken_out(source: str) -> str:
    """The strings in some JSON. If it is cut short or holds no prose, it is met as it is."""
    try:
        values = [text for _, text in strings(json.loads(source, strict=False))]
    except (ValueError, RecursionError):
        return source
    return "\n\n".join(values) if any(map(is_prose, values)) else source


def _joined(parts: list[str]) -> str:
    return "\n\n".join(part for part in parts if part.strip())


def of(question: Question, answer: Answer) -> Texts:
    text = answer["text"]
    if calls := answer.get("calls"):  # which a journal of release 0.2.0 lacks
        return Texts("tool call", _joined([text, *calls]), _joined([text, *map(_taken_out, calls)]))
    if question.call.asks_for_json:
        return Texts("JSON answer", text, _taken_out(text))
    return Texts(TEXT, text, text)
