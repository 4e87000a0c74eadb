"""Putting the chunks of streamed answers together again."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from wepa_serve.reading import paths
from wepa_serve.reading.document import Record, is_prose

JOINED = "joined from the chunks of a stream"
_MAX_OPEN = 10_000  # answers at a time; beyond that, the oldest is taken to have been cut off
_OF_DELTA = {  # chat completions, Anthropic's messages and Ollama
    "content": "content",
    "text": "content",
    "response": "content",
    "refusal": "refusal",
    "thinking": "reasoning",
    "reasoning": "reasoning",
}
_ANTHROPIC = ("message_start", "message_delta", "message_stop", "ping")


@dataclass
class _Answer:
    first: Record
    pieces: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    prose: dict[str, str] = field(default_factory=dict)  # all in its chunks, each with its path

    def add(self, part: str, piece: Any) -> None:
        if isinstance(piece, str) and piece:
            self.pieces[part].append(piece)

    def as_record(self) -> Record:
        texts = {part: "".join(pieces) for part, pieces in self.pieces.items()}
        whole = "\n".join(texts.values())
        calls = [{"arguments": texts.pop(part)} for part in list(texts) if part.startswith("call")]
        value = {
            "role": "assistant",
            **texts,
            "tool_calls": calls,
            "id": self.first.value.get("id"),
        }
        # Whatever else the chunks held stays in the record, so that it is tested or named.
        others = {path: text for text, path in self.prose.items() if text not in whole}
        value = value | others if self.pieces else others
        remarks = [*self.first.remarks, JOINED]
        return replace(self.first, value=value, remarks=remarks)


def _object(value: Any) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


def _objects(value: Any) -> list[dict[str, Any]]:
    return list(map(_object, value)) if isinstance(value, list) else []


def is_chunk(value: Any) -> bool:
    value = _object(value)
    kind = str(value.get("type"))
    is_unfinished = value.get("object") == "text_completion" and any(
        each.get("finish_reason", "") is None for each in _objects(value.get("choices"))
    )
    return (
        value.get("object") == "chat.completion.chunk"
        or any("delta" in each for each in _objects(value.get("choices")))
        or is_unfinished
        or kind.startswith(("response.", "content_block_"))
        or (kind in _ANTHROPIC and kind != "ping")
        or (value.get("done") is False and "model" in value)
    )


class _Joiner:
    def __init__(self) -> None:
        self._open: dict[tuple[str, str], _Answer] = {}  # by the stream's id and the choice's index

    def _answer(self, record: Record, key: tuple[str, str]) -> _Answer:
        answer = self._open.get(key) or self._open.setdefault(key, _Answer(record))
        answer.prose |= {text: path for path, text in paths.strings(record.value) if is_prose(text)}
        return answer

    def _close(self, key: tuple[str, str]) -> list[Record]:
        answer = self._open.pop(key, None)
        return [answer.as_record()] if answer and (answer.pieces or answer.prose) else []

    def close_all(self, keeping: int = 0) -> Iterator[Record]:
        while len(self._open) > keeping:
            yield from self._close(next(iter(self._open)))

    def continues(self, value: Any) -> bool:
        """Whether this belongs to an answer under way. A last chunk can look like a whole one."""
        value = _object(value)
        if value.get("done") is True or value.get("type") == "ping":
            return ("", "") in self._open
        indices = [str(each.get("index", 0)) for each in _objects(value.get("choices"))] or ["0"]
        is_completion = value.get("object") == "text_completion"
        is_usage = value.get("choices") == []
        return is_completion and (is_usage or (str(value.get("id")), indices[0]) in self._open)

    def _add_delta(self, answer: _Answer, delta: dict[str, Any]) -> None:
        for name, part in _OF_DELTA.items():
            answer.add(part, delta.get(name))
        if not delta.get("reasoning"):  # some servers send the same under both names
            answer.add("reasoning", delta.get("reasoning_content"))
        for call in _objects(delta.get("tool_calls")):
            answer.add(f"call {call.get('index')}", _object(call.get("function")).get("arguments"))
        answer.add("call", _object(delta.get("function_call")).get("arguments"))

    def _add_choices(self, record: Record) -> Iterator[Record]:
        for choice in _objects(record.value["choices"]):
            key = str(record.value.get("id")), str(choice.get("index", 0))
            self._add_delta(self._answer(record, key), _object(choice.get("delta", choice)))
            if choice.get("finish_reason"):
                yield from self._close(key)

    def _add_event(self, record: Record) -> Iterator[Record]:
        """An event of the Responses API, of Anthropic's or of Ollama's. These name no stream."""
        event = record.value
        kind = str(event.get("type"))
        key = "", ""
        if kind in ("response.created", "message_start"):
            yield from self._close(key)
        answer = self._answer(record, key)
        delta = event.get("delta")
        call = f"call {event.get('output_index', event.get('index'))}"
        if isinstance(delta, str):
            is_call = "call" in kind
            answer.add(
                call if is_call else "reasoning" if "reasoning" in kind else "content", delta
            )
        elif "done" in event:
            self._add_delta(answer, _object(event.get("message", event)))
        else:
            self._add_delta(answer, _object(delta))
            answer.add(call, _object(delta).get("partial_json"))

        whole = _object(event.get("response"))
        if whole.get("output") and not answer.pieces:  # the deltas were not logged
            del self._open[key]
            yield replace(record, value={"object": "response"} | whole)
        elif whole.get("output") or kind == "message_stop" or event.get("done"):
            yield from self._close(key)

    def add(self, record: Record) -> Iterator[Record]:
        yield from (self._add_choices if "choices" in record.value else self._add_event)(record)
        yield from self.close_all(keeping=_MAX_OPEN)


def joined(records: Iterable[Record]) -> Iterator[Record]:
    """The records, with one for each streamed answer in place of its chunks."""
    joiner = _Joiner()
    for record in records:
        if is_chunk(record.value) or joiner.continues(record.value):
            yield from joiner.add(record)
        else:
            yield record
    yield from joiner.close_all()
