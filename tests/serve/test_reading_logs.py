"""A model's output as people log and export it."""

import json
from itertools import zip_longest

import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed import tools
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


WORDS = tools.pieces(FIRST), tools.pieces(SECOND)
OTHER_STREAMS = {
    "delta": lambda words, n: [
        {"type": "text-start", "id": "0"},
        *({"type": "text-delta", "id": "0", "delta": each} for each in words),
        {"type": "text-end", "id": "0"},
    ],
    "answer": lambda words, n: [
        {"event": "message", "message_id": f"m{n}", "id": f"e{n}.{at}", "answer": each}
        for at, each in enumerate(words)
    ],
    "token.text": lambda words, n: [
        *({"token": {"id": 7, "text": each}, "generated_text": None} for each in words[:-1]),
        {"token": {"id": 7, "text": words[-1]}, "generated_text": "".join(words)},
    ],
}


@pytest.mark.parametrize("path", OTHER_STREAMS)
@pytest.mark.parametrize("name", ["stream.txt", "a.jsonl", "a.json"])
@pytest.mark.parametrize("is_named", [False, True])
def test_a_stream_of_any_shape_is_joined(path, name, is_named):
    events = [e for n, words in enumerate(WORDS) for e in OTHER_STREAMS[path](words, n)]
    saved = SAVED[name](list(map(json.dumps, events))).encode()
    found = documents(name, saved, field=path if is_named else None)
    assert [(each.content, each.skipped) for each in found] == [(FIRST, []), (SECOND, [])]


def test_long_chunks_of_one_response_are_joined():
    chunks = [FIRST, f" {SECOND}", f" {THOUGHT}"]
    events = [{"candidates": [{"content": {"parts": [{"text": each}]}}]} for each in chunks]
    assert contents("a.json", events) == chunks
    assert contents("a.json", [each | {"responseId": "r"} for each in events]) == ["".join(chunks)]


def test_streams_that_were_logged_side_by_side_stay_apart():
    streams = (OTHER_STREAMS["answer"](words, n) for n, words in enumerate(WORDS))
    events = [event for pair in zip_longest(*streams) for event in pair if event]
    assert contents("a.json", events) == [FIRST, SECOND]


def test_short_posts_of_several_authors_are_never_joined():
    rows = [{"author": n % 2, "text": f" post {n}"} for n in range(20)]
    found = documents("a.jsonl", files.lines(rows), group_field="author")
    assert all(int(n) % 2 == each.group for each in found for n in each.content.split()[1::2])
    assert {each.group for each in found} == {0, 1}
    rows = [{"prompt": f"{ASKED} {n}", "label": f" class {n}"} for n in range(20)]
    assert len(documents("a.jsonl", files.lines(rows), field="label")) == 20


def test_a_stream_of_plain_tokens_is_one_text():
    stream = tools.FORMS["plain events"](FIRST)
    assert [each.content for each in documents("a.sse", stream.encode())] == [stream]


@pytest.mark.parametrize(
    "runs",
    [
        ["The ", {"type": "bold", "text": "ferry"}, FIRST[9:]],
        [{"text": "The "}, {"text": "ferry", "style": {"bold": True}}, {"text": FIRST[9:]}],
        [{"text": "The "}, {"text": "ferry", "marks": [{"type": "strong"}]}, {"text": FIRST[9:]}],
        [
            {"insert": "The "},
            {"insert": "ferry", "attributes": {"bold": True}},
            {"insert": FIRST[9:]},
        ],
    ],
)
@pytest.mark.parametrize("field", [None, "body"])
def test_runs_of_rich_text_are_joined(runs, field):
    (found,) = documents("a.jsonl", files.lines([{"body": runs, "again": runs}]), field=field)
    assert (found.content, found.skipped) == (FIRST.replace("ferry", "**ferry**"), [])


def prosemirror(*paragraphs):
    runs = ([{"type": "text", "text": each}] for each in paragraphs)
    return [{"type": "paragraph", "content": each} for each in runs]


def notion(*paragraphs):
    runs = ([{"text": {"content": each}, "plain_text": each}] for each in paragraphs)
    return [
        {"id": n, "type": "paragraph", "paragraph": {"rich_text": each}}
        for n, each in enumerate(runs)
    ]


@pytest.mark.parametrize(
    "saved",
    [
        {"type": "doc", "content": prosemirror(FIRST, SECOND)},
        {"object": "list", "results": notion(FIRST, SECOND)},
        prosemirror(FIRST, SECOND),
    ],
)
def test_the_blocks_of_an_editors_document_are_joined(saved):
    (found,) = documents("a.json", json.dumps(saved).encode(), id_field="author")
    assert (found.content, found.skipped) == (f"{FIRST}\n\n{SECOND}", [])


def test_blocks_stay_apart_for_a_caller_who_asks_for_their_ids():
    found = documents("a.json", json.dumps(notion(FIRST, SECOND)).encode(), id_field="id")
    assert {(each.id, each.content) for each in found} == {(0, FIRST), (1, SECOND)}


def test_rows_that_are_only_called_paragraphs_stay_apart():
    rows = [{"type": "paragraph", "text": each} for each in (FIRST, SECOND)]
    assert contents("a.json", rows) == [FIRST, SECOND]


def test_long_chunks_are_joined_up_to_the_one_that_is_finished():
    def chunk(text, **more):
        return {"candidates": [{"content": {"parts": [{"text": text}]}, **more}]}

    def answer(first, second):
        return [chunk(first), chunk(f" {THOUGHT}"), chunk(f" {second}", finishReason="STOP")]

    assert contents("a.json", answer(FIRST, SECOND) + answer(SECOND, FIRST)) == [
        f"{FIRST} {THOUGHT} {SECOND}",
        f"{SECOND} {THOUGHT} {FIRST}",
    ]


def test_a_list_of_whole_texts_is_not_joined():
    assert contents("a.json", {"text": [f" {FIRST}", f" {SECOND}"]}) == [f" {FIRST}", f" {SECOND}"]


@pytest.mark.parametrize("field", [None, "reply"])
def test_a_logs_row_with_no_text_is_no_error(field):
    rows = [{"level": "info", "msg": "started"}, {"reply": FIRST}, {"reply": None}]
    found = documents("a.jsonl", files.lines(rows), field=field)
    assert [(each.content, each.problem) for each in found] == [(FIRST, None), ("", None)]


def test_a_field_that_no_row_has_is_an_error():
    (found,) = documents("a.jsonl", files.lines([{"msg": "started"}] * 3), field="reply")
    assert found.problem == "it has no field 'reply'; choose one with --field from msg"


@pytest.mark.parametrize(
    "record",
    [
        {"response": json.dumps({"choices": [{"message": {"content": f"{FIRST}\n{SECOND}"}}]})},
        {"role": "assistant", "content": [{"type": "tool_use", "input": {"a": f"{FIRST}\n"}}]},
        {"role": "assistant", "content": FIRST, "raw": f"{FIRST}\n"},
    ],
)
def test_a_text_that_was_tested_is_never_called_untested(record):
    (found,) = documents("a.jsonl", files.lines([record]))
    assert FIRST in found.content
    assert found.skipped == []
