"""A model's output as people log and export it."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.serve import files
from tests.serve.files import documents
from tests.serve.test_reading_tables import SEEDED
from wepa_serve.reading import paths
from wepa_serve.reading.document import is_prose

ASKED = "When does the ferry leave the harbour today?"
FIRST = "The ferry leaves a little after nine, as always."
SECOND = "The gulls follow it as far as the outer buoy."
THOUGHT = "They want the time, so I should look it up."
CALL = json.dumps({"body": SECOND})
USER = {"role": "user", "content": ASKED}


def pieces(text):
    return [text[n : n + 5] for n in range(0, len(text), 5)]


def chunk(delta, index=0, end=None):
    choice = {"index": index, "delta": delta, "finish_reason": end}
    return {"id": "c", "object": "chat.completion.chunk", "choices": [choice]}


STREAMS = {
    "chat": [
        *(chunk({"reasoning": each}) for each in pieces(THOUGHT)),
        *(chunk({"content": each}) for each in pieces(FIRST)),
        *(
            chunk({"tool_calls": [{"index": 0, "function": {"arguments": e}}]})
            for e in pieces(CALL)
        ),
        chunk({}, end="stop"),
    ],
    "responses": [
        {"type": "response.created", "response": {"output": []}},
        *({"type": "response.reasoning_text.delta", "delta": e} for e in pieces(THOUGHT)),
        *({"type": "response.output_text.delta", "delta": e} for e in pieces(FIRST)),
        {"type": "response.output_text.done", "text": FIRST},
        *({"type": "response.function_call_arguments.delta", "delta": e} for e in pieces(CALL)),
        {"type": "response.completed", "response": {"output": [{"content": FIRST}]}},
    ],
    "messages, cut off": [
        {"type": "message_start"},
        *({"type": "content_block_delta", "delta": {"thinking": e}} for e in pieces(THOUGHT)),
        *({"type": "content_block_delta", "delta": {"text": e}} for e in pieces(FIRST)),
        *({"type": "content_block_delta", "delta": {"partial_json": e}} for e in pieces(CALL)),
    ],
}
SAVED = {
    "stream.txt": lambda events: "".join(f"data: {e}\n\n" for e in [*events, "[DONE]"]),
    "curl": lambda events: (
        "HTTP/1.1 200 OK\r\nserver: uvicorn\r\n\r\n"
        + "".join(f"event: x\r\ndata:{each}\r\n" for each in events)
    ),
    "a.jsonl": "\n".join,
    "a.txt": "\n".join,
    "a.json": lambda events: f"[{', '.join(events)}]",
}


def contents(name, value):
    return [each.content for each in documents(name, json.dumps(value, indent=1).encode())]


@pytest.mark.parametrize("kind", STREAMS)
@pytest.mark.parametrize("name", SAVED)
def test_saved_streams_are_joined(kind, name):
    found = documents(name, SAVED[name](list(map(json.dumps, STREAMS[kind] * 2))).encode())
    assert [each.content for each in found] == [FIRST, THOUGHT, CALL] * 2


def test_other_prose_in_a_streams_chunks_is_named():
    events = [chunk({"content": FIRST}) | {"remark": SECOND}, chunk({}, end="stop")]
    (found,) = documents("a.jsonl", files.lines(events))
    assert (found.content, "not tested: the prose in remark" in found.note) == (FIRST, True)


def test_choices_that_were_streamed_side_by_side():
    pairs = zip(pieces(FIRST), [*pieces(SECOND), ""], strict=True)
    events = [chunk({"content": e}, index) for pair in pairs for index, e in enumerate(pair)]
    assert contents("a.json", events) == [FIRST, SECOND]


@pytest.mark.parametrize(
    "record",
    [
        {
            "choices": [
                {
                    "message": {
                        "content": FIRST,
                        "reasoning_content": THOUGHT,
                        "tool_calls": [{"function": {"arguments": CALL}}],
                    }
                }
            ]
        },
        {
            "object": "response",
            "output": [
                {"type": "message", "role": "assistant", "content": [{"text": FIRST}]},
                {"type": "reasoning", "content": [{"text": THOUGHT}]},
                {"type": "function_call", "arguments": CALL},
            ],
        },
        {
            "role": "assistant",
            "content": [
                {"type": "thinking", "thinking": THOUGHT},
                {"type": "text", "text": FIRST},
                {"type": "tool_use", "input": {"body": SECOND}},
            ],
        },
    ],
)
@pytest.mark.parametrize("name", ["a.json", "<stdin>"])
def test_reasoning_and_tool_calls(record, name):
    assert contents(name, record) == [FIRST, THOUGHT, CALL]
    table = files.separated([{"id": 1, "response": json.dumps(record)}])
    assert [each.content for each in documents("a.csv", table)] == [FIRST, THOUGHT, CALL]


TURNS = [("user", ASKED), ("assistant", FIRST), ("user", "And then?"), ("assistant", SECOND)]
CHATGPT = {
    f"n-{n}": {
        "parent": f"n-{n - 1}",
        "message": {"author": {"role": r}, "content": {"parts": [t]}},
    }
    for n, (r, t) in enumerate(TURNS)
}
WEBUI = {
    str(n): {"parentId": str(n - 1), "role": r, "content": t} for n, (r, t) in enumerate(TURNS)
}
SHAREGPT = [{"from": "human" if r == "user" else "gpt", "value": t} for r, t in TURNS]


@pytest.mark.parametrize(
    "export",
    [
        {"mapping": CHATGPT},
        {"chat": {"history": {"messages": WEBUI}, "messages": list(WEBUI.values())}},
        {"conversations": SHAREGPT},
    ],
)
def test_each_answer_of_an_export_comes_once_with_its_history(export):
    first, second = documents("a.json", json.dumps([export]).encode())
    assert (first.content, second.content) == (FIRST, SECOND)
    assert second.prompt.messages == [{"role": role, "content": text} for role, text in TURNS[:3]]
    assert "not the model's answer" in first.note


@pytest.mark.parametrize("asked", [{"messages": [USER]}, {"input": ASKED}, {"input": [USER]}])
def test_a_logged_request_is_the_prompt(asked):
    (found,) = documents("a.jsonl", files.lines([{"request": asked, "response": FIRST}]))
    assert (found.content, found.question) == (FIRST, ASKED)


def test_a_logged_request_may_continue_its_last_message():
    asked = {"messages": [USER, {"role": "assistant", "content": "So"}]}
    record = {"request": asked | {"continue_final_message": True}, "response": FIRST}
    assert documents("a.jsonl", files.lines([record]))[0].prompt.continue_final_message


NAMES = "text content messages role choices message response output request mapping input x"
LEAVES = st.sampled_from([None, 3, "", "assistant", "user", ASKED, FIRST, SECOND, THOUGHT])
VALUES = st.recursive(
    LEAVES, lambda inner: st.lists(inner) | st.dictionaries(st.sampled_from(NAMES.split()), inner)
)


@SEEDED
@given(st.lists(st.dictionaries(st.sampled_from(NAMES.split()), VALUES), min_size=1, max_size=3))
def test_all_prose_in_any_record_is_tested_or_named(records):
    found = documents("a.jsonl", files.lines(records))
    assert not any("damaged" in (each.problem or "") for each in found)
    for number, record in enumerate(records, 1):
        own = [each for each in found if each.source.split("#")[0] == f"a.jsonl:{number}"]
        for _, text in paths.strings(record):
            assert not is_prose(text) or any(
                each.problem or each.skipped or text in each.content for each in own
            )
