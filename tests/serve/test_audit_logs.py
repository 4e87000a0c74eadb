"""What an audit sends for each kind of log, and what it says of the rest."""

import csv
import gzip
import io
import json
import sys

import pytest

from tests.marking import entry
from wepa_serve.auditing import prompts, texts
from wepa_serve.auditing.answers import Request, Server
from wepa_serve.auditing.routes import CHAT, COMPLETIONS, RESPONSES, answer_in

MESSAGES = [
    {"role": "system", "content": "Answer only from this: refunds take 14 days."},
    {"role": "user", "content": "Hello"},
    {"role": "assistant", "content": "How can I help?"},
    {"role": "user", "content": "How do refunds work?"},
]
ANSWER = {"role": "assistant", "content": "They take 14 days, and go to your card."}
CALL = {"id": "c", "type": "function", "function": {"name": "f", "arguments": "{}"}}
TOOLS = [{"type": "function", "function": {"name": "f", "parameters": {"type": "object"}}}]
BODY = {
    "messages": MESSAGES,
    "tools": TOOLS,
    "temperature": 0.3,
    "max_completion_tokens": 900,
    "response_format": {"type": "json_object"},
}
ASKED = {"input": "Why?", "instructions": "Be brief.", "max_output_tokens": 50}
TURNS = {"input": MESSAGES, "top_p": 0.5}
COMPLETION = {"prompt": "Once upon", "max_tokens": 9, "model": "base"}
REPLY = {"choices": [{"message": ANSWER}]}


def jsonl(records):
    return "".join(json.dumps(each) + "\n" for each in records)


@pytest.fixture
def load(tmp_path):
    def loaded(content, name="log.jsonl", field=None):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return prompts.load(str(tmp_path / name), field)

    return loaded


def calls(loaded):
    return [(each.call.route, each.call.body) for each in loaded.questions]


@pytest.mark.parametrize(
    ("record", "route", "body"),
    [
        (BODY | {"task": "rag", "stream": True, "stream_options": {}, "user": {}}, CHAT, BODY),
        ({"request": BODY, "response": REPLY, "headers": {"Authorization": "x"}}, CHAT, BODY),
        ({"request": {"body": json.dumps(BODY)}, "messages": MESSAGES[-1:]}, CHAT, BODY),
        ({"custom_id": "1", "method": "POST", "url": f"/{CHAT}", "body": BODY}, CHAT, BODY),
        (BODY | {"messages": [*MESSAGES, ANSWER]}, CHAT, BODY),
        (BODY | {"messages": [*MESSAGES, {"role": "assistant", "tool_calls": [CALL]}]}, CHAT, BODY),
        (BODY | {"extra_body": {"top_k": 5}}, CHAT, BODY | {"top_k": 5}),
        (MESSAGES, CHAT, {"messages": MESSAGES}),
        (ASKED | {"background": True}, RESPONSES, ASKED),
        ({"url": f"/{RESPONSES}", "body": {"input": "Why?"}}, RESPONSES, {"input": "Why?"}),
        (TURNS | {"input": [*MESSAGES, {"type": "reasoning"}, ANSWER]}, RESPONSES, TURNS),
        (COMPLETION, COMPLETIONS, COMPLETION),
    ],
)
def test_a_logged_request_is_taken_whole(load, record, route, body):
    loaded = load(jsonl([record]))
    assert (calls(loaded), loaded.unused.listed()) == ([(route, body)], [])


@pytest.mark.parametrize(
    "body",
    [
        {"messages": [*MESSAGES, ANSWER], "continue_final_message": True},
        {"messages": [*MESSAGES, {"role": "assistant", "tool_calls": [CALL]}, {"role": "tool"}]},
    ],
)
def test_a_turn_that_is_to_be_continued_stays(load, body):
    assert calls(load(jsonl([body]))) == [(CHAT, body)]


def as_csv(body):
    file = io.StringIO()
    csv.writer(file).writerows([["task", "request"], *[["rag", json.dumps(body)]] * 2])
    return file.getvalue()


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("log.jsonl", jsonl([BODY] * 2).replace("\n", "\r\n\r\n").encode("utf-8-sig")),
        ("log.jsonl", jsonl([BODY] * 2).encode("utf-16")),
        ("log.jsonl.gz", gzip.compress(jsonl([BODY] * 2).encode())),
        ("log.txt", jsonl([BODY] * 2)),
        ("log.json", json.dumps([BODY] * 2, indent=2)),
        ("log.json", json.dumps({"total": 2, "data": [BODY] * 2}, indent=2)),
        ("log.csv", as_csv(BODY)),
    ],
    ids=lambda value: value if len(value) < 20 else "",
)
def test_a_log_as_people_save_it(load, name, content):
    loaded = load(content, name)
    assert (calls(loaded), loaded.unused.listed()) == ([(CHAT, BODY)] * 2, [])


def test_a_log_from_a_pipe_or_under_a_field_of_its_own(load, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(jsonl([BODY]).encode())))
    assert calls(prompts.load("-", None)) == [(CHAT, BODY)]
    loaded = load(jsonl([{"task": "rag", "llm": {"sent": BODY}}]), field="llm.sent")
    assert (calls(loaded), loaded.questions[0].task) == ([(CHAT, BODY)], "rag")


def test_a_chats_export_gives_each_answers_whole_prompt(load):
    turns = [("human", "Hello"), ("gpt", "How can I help?"), ("human", "How do refunds work?")]
    chat = [{"from": who, "value": text} for who, text in [*turns, ("gpt", "Slowly.")]]
    found = calls(load(jsonl([{"conversations": chat}])))
    assert sorted(found, key=lambda call: len(str(call))) == [
        (CHAT, {"messages": MESSAGES[1:2]}),
        (CHAT, {"messages": MESSAGES[1:]}),
    ]


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        (json.dumps(BODY)[:90], "it is not valid JSON"),
        (json.dumps(REPLY), "no chat, completions or Responses request"),
        ("null", "no chat, completions or Responses request"),
        (json.dumps({"messages": [ANSWER]}), "nothing that was asked"),
        (json.dumps({"url": "/v1/embeddings", "body": {"input": "x"}}), "another route"),
        (json.dumps({"path": "/v1/messages", "body": BODY}), "another route"),
        (json.dumps(BODY | {"system": "Be brief."}), "`system`"),
        (json.dumps(ASKED | {"previous_response_id": "r"}), "earlier turns"),
        (json.dumps(ASKED | {"tools": [{"type": "mcp"}]}), "would run itself"),
        (json.dumps(BODY | {"tools": 5}), "malformed"),
        (json.dumps(BODY | {"stop": "\ud800"}), "JSON cannot carry"),
    ],
)
def test_what_cannot_be_replayed_is_named(load, line, reason):
    loaded = load(jsonl([BODY]) + line + "\n" + jsonl([BODY]))
    (unused,) = loaded.unused.listed()
    assert (unused["sources"], len(loaded.questions)) == (["log.jsonl:2"], 2)
    assert reason in unused["reason"]


def test_a_lists_row_with_no_prompt_is_named(load):
    loaded = load(jsonl([{"text": "Tell me a story."}, {"id": 2}, {"text": "And a poem."}]))
    assert loaded.unused.listed()[0]["sources"] == ["log.jsonl:2"]


def test_a_log_whose_first_line_was_cut_is_no_list_of_prompts(load):
    loaded = load(jsonl([BODY] * 3)[20:], "tail.log")
    assert calls(loaded) == [(CHAT, BODY)] * 2
    assert loaded.unused.listed()[0]["sources"] == ["tail.log:1"]


def test_a_log_with_nothing_to_replay_says_why(load):
    with pytest.raises(ValueError, match=r"found no prompt .* log.jsonl:1: the server kept"):
        load(jsonl([ASKED | {"previous_response_id": "r"}]))


def test_the_first_requests_of_an_audit_come_from_all_over_the_log(load):
    records = [BODY | {"task": "morning" if n < 500 else "evening"} for n in range(1000)]
    first = load(jsonl(records)).questions[:100]
    assert 35 < sum(each.task == "morning" for each in first) < 65


QUESTIONS = ["What is two and two, in plain words?", "What is three and three, in plain words?"]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("prompts.txt", "\n\n".join(QUESTIONS * 2)),
        ("prompts.csv", "text,task\n" + "".join(f'"{each}",maths\n' for each in QUESTIONS)),
        ("prompts.json", json.dumps(QUESTIONS)),
        ("prompts.jsonl", jsonl({"input": each, "answer": 4} for each in QUESTIONS)),
        ("prompts.jsonl", jsonl({"prompt": each, "answer": "four"} for each in QUESTIONS)),
    ],
)
def test_a_list_of_prompts_is_no_log(load, name, content):
    loaded = load(content, name)
    assert ([each.text for each in loaded.questions], loaded.are_logged) == (QUESTIONS, False)
    assert loaded.unused.listed() == []


def sent(question, key=None, **flags):
    return Server(None, "ours", flags).body(Request("", question, key))


def test_a_flag_overrules_a_requests_own_settings(load):
    (chat,) = load(jsonl([BODY | {"model": "alias", "vllm_xargs": {"wepa_key": "x"}}])).questions
    ours = {"model": "ours", "return_token_ids": True}
    assert sent(chat, entry()) == BODY | ours | {"vllm_xargs": {"wepa_key": entry().id}}
    assert sent(chat) == BODY | ours | {"watermarking": False}
    overruled = sent(chat, temperature=1, max_tokens=7)
    assert (overruled["temperature"], overruled["max_tokens"]) == (1, 7)
    assert "max_completion_tokens" not in overruled

    (asked,) = load(jsonl([ASKED])).questions
    assert sent(asked, max_tokens=7)["max_output_tokens"] == 7
    (unlimited,) = load(jsonl([{"messages": MESSAGES}])).questions
    (plain,) = load("Why?", "prompts.txt").questions
    assert (sent(unlimited).get("max_tokens"), sent(plain)["max_tokens"]) == (None, 400)


def test_only_the_marked_answer_keeps_a_logged_seed(load):
    (seeded,) = load(jsonl([BODY | {"seed": 42}])).questions
    assert (sent(seeded, entry()).get("seed"), sent(seeded).get("seed")) == (42, None)


PROSE = 'A "steel" bottle that keeps tea hot.\nIt holds a litre.'


@pytest.mark.parametrize(
    ("received", "met"),
    [
        (json.dumps({"name": "Bottle", "about": [PROSE], "price": 9}), f"Bottle\n\n{PROSE}"),
        ('{"city": "Oslo", "days": 3}', '{"city": "Oslo", "days": 3}'),
        (json.dumps({"about": PROSE})[:-5], json.dumps({"about": PROSE})[:-5]),
    ],
)
def test_json_is_met_as_the_prose_in_it(load, received, met):
    (question,) = load(jsonl([BODY])).questions
    assert texts.of(question, {"text": received}) == texts.Texts("JSON answer", received, met)
    reply = {"output": [{"type": "function_call", "arguments": received}]}
    called = texts.of(question, answer_in(reply, RESPONSES, 0))
    assert called == texts.Texts("tool call", received, met)


def test_each_sample_of_a_request_gets_its_turn():
    reply = {"choices": [{"text": "first"}, {"text": "second"}]}
    picked = [answer_in(reply, COMPLETIONS, number)["text"] for number in range(3)]
    assert picked == ["first", "second", "first"]
