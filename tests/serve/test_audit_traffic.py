"""Audits of logged requests, on a real server."""

import json
import shutil

import pytest
from playwright.sync_api import sync_playwright

from scripts.server import WEPA, http, server
from tests.marking import FIXTURES, LEAN, context_key
from tests.serve.browser import launch
from tests.serve.gateway import in_front_of
from tests.serve.scraping import scrape
from tests.serve.signing import signing_key

CHAT = "/v1/chat/completions"
SECRET = "Only for staff"  # stands in prompts, and must stay out of the record
SYSTEM = {"role": "system", "content": SECRET}
HISTORY = [SYSTEM, {"role": "user", "content": "Terms"}, {"role": "assistant", "content": "Use"}]
PROSE = {"type": "string", "pattern": r"^([a-z]{2,9} ){30}$"}
SCHEMA = {
    "type": "object",
    "properties": {"text": PROSE},
    "required": ["text"],
    "additionalProperties": False,
}


def chat(question, **settings):
    return {"messages": [*HISTORY, {"role": "user", "content": question}], **settings}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("audits")
    context_key().save(folder / "keys.json")
    return folder


@pytest.fixture(scope="module")
def url(tiny_model, folder):
    command = [WEPA, "serve", tiny_model, "--key-file", folder / "keys.json", "--enforce-eager"]
    command += ["--served-model-name", "base", "--dtype", "float32", "--canary-interval", 0]
    command += ["--enable-auto-tool-choice", "--tool-call-parser", "hermes"]
    with server(command, folder / "log", LEAN | {"TORCHDYNAMO_DISABLE": "1"}) as url:
        yield url


@pytest.fixture
def gateway(url):
    with in_front_of(url) as gateway:
        yield gateway


@pytest.fixture
def audit(wepa, gateway, tiny_model, folder, tmp_path):
    """Audits these records; gives the exit status, the record, and what went to standard error."""
    (tmp_path / "model").symlink_to(tiny_model)

    def run(records, *more):
        (tmp_path / "log.jsonl").write_text("".join(json.dumps(each) + "\n" for each in records))
        flags = ["--key-file", folder / "keys.json", "--tokenizer", "model", "--output", "out"]
        flags += ["--prompts", "log.jsonl", "--answers", len(records)]
        status, _, errors = wepa("audit", "--url", gateway.url, *flags, *more)
        assert status != 2, errors
        return status, json.loads((tmp_path / "out/audit.json").read_text()), errors

    return run


def said(record):
    return "\n".join([*record["conclusion"]["statements"], *record["advice"]])


def test_requests_reach_the_server_whole_and_each_kind_of_answer_is_found(audit, gateway, tmp_path):
    own = {"temperature": 0.9, "seed": 3, "ignore_eos": True}
    tool = {"name": "write", "parameters": SCHEMA, "strict": True}
    as_json = {"type": "json_schema", "json_schema": {"name": "page", "schema": SCHEMA}}
    requests = [
        (CHAT, chat("The Work", max_completion_tokens=60, **own)),
        (CHAT, chat("A page", response_format=as_json, max_tokens=300)),
        (
            CHAT,
            chat("A file", tools=[{"type": "function", "function": tool}], max_tokens=300)
            | {"tool_choice": {"type": "function", "function": {"name": "write"}}},
        ),
        ("/v1/responses", {"input": "Why", "instructions": SECRET, "max_output_tokens": 60} | own),
        (
            "/v1/responses",
            {"input": "A file", "tools": [{"type": "function", **tool}], "max_output_tokens": 300}
            | {"tool_choice": {"type": "function", "name": "write"}, "seed": 3},
        ),
        ("/v1/completions", {"prompt": SECRET, "max_tokens": 60} | own),
    ]
    batch = [{"url": route, "body": body | {"stream": True}} for route, body in requests]
    status, record, _ = audit(batch)
    assert (status, record["unused"]) == (0, [])

    ours = {"model", "return_token_ids", "store", "vllm_xargs"}
    marked = [(route, body) for route, body in gateway.bodies if "wepa_key" in str(body)]
    sent = [(route, {n: v for n, v in body.items() if n not in ours}) for route, body in marked]
    assert [sent.count(each) for each in requests] == [1] * len(requests)

    (key,) = record["keys"]
    found = {kind: shares["whole"]["model"] for kind, shares in key["by_kind"].items()}
    assert {kind: each["n"] for kind, each in found.items()} == {
        "text": 3,
        "JSON answer": 1,
        "tool call": 2,
    }
    assert {each["value"] for each in found.values()} == {1}
    assert key["by_form"]["still in its JSON"]["alone"]["n"] == 3
    assert key["entropy_nats_per_token"]["n"] == 6
    assert "2 of 2 tool calls are found as a reader meets them" in said(record)
    for name in ("audit.json", "audit.html"):
        assert SECRET not in (tmp_path / "out" / name).read_text()


def test_what_could_not_be_used_heads_the_record_and_fails_the_command(audit, tmp_path):
    records = [
        chat("Terms", max_tokens=30),
        {"event": "restart"},
        chat("Terms", max_tokens=30, temperature=SECRET),
        chat("The Work", max_tokens=1, allowed_token_ids=[0], ignore_eos=True),
    ]
    status, record, errors = audit(records, "--operator", "<b>Acme</b>")
    assert (status, record["conclusion"]["is_complete"]) == (1, False)
    assert [each["sources"] for each in record["unused"]] == [[f"log.jsonl:{n}"] for n in (2, 3, 4)]
    assert "log.jsonl:3: the server refuses it" in errors
    assert SECRET not in json.dumps(record)

    with sync_playwright() as playwright:
        page = launch(playwright).new_page(viewport={"width": 360, "height": 800})
        page.goto((tmp_path / "out/audit.html").as_uri())
        shown = page.locator("#conclusion p").all_inner_texts()
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    assert shown == record["conclusion"]["statements"]
    assert "the audit is incomplete" in shown[0]
    assert all(f"log.jsonl:{n + 1}" in shown[n] for n in (1, 2, 3))
    assert shown[4].startswith(f"Operator: <b>Acme</b>. Model: base. Keys: {context_key().id}.")
    assert record["date"][:10] in shown[4]


def long_requests(**settings):
    return [chat(f"Part {n}", max_tokens=230, ignore_eos=True, **settings) for n in range(5)]


def test_a_signed_verdict_on_long_answers(audit, wepa, url, gateway, tmp_path):
    http.post(url + CHAT, json=chat("Terms", max_tokens=1, temperature=0)).raise_for_status()
    counted = scrape(url)
    before = {
        s: counted("wepa:requests_total", status=s) for s in ("marked", "opted_out", "greedy")
    }
    records = [*long_requests(), chat("Too short to count", max_tokens=5)]
    signing_key(tmp_path / "signing.pem")
    status, record, _ = audit(records, "--min-found", 0.45, "--signing-key", "signing.pem")
    assert (status, record["conclusion"]["verdict"]) == (0, "pass")
    assert "found in 5 of 5 answers of 200 tokens or more" in said(record)
    assert record["server"]["traffic"] == before
    unmarked = before["opted_out"] + before["greedy"]
    assert f"{unmarked:.0f} of its {sum(before.values()):.0f} request" in said(record)
    assert "does not enforce its mark" in said(record)
    assert "too small to promise 95%" in said(record)

    status, output, _ = wepa("verify", "out", "--public-key", "signing.pub")
    assert (status, record["conclusion"]["statements"][0] in output) == (0, True)

    asked = gateway.chats
    status, again, _ = audit(records, "--min-found", 0.9, "--signing-key", "signing.pem")
    assert (status, again["conclusion"]["verdict"]) == (1, "too_few_answers")
    assert "at least 36 different prompts" in said(again)
    assert (again["server"], gateway.chats) == (record["server"], asked)


def test_traffic_that_cannot_be_marked_fails(audit, gateway):
    gateway.hidden_routes = {"/metrics"}
    status, record, _ = audit(long_requests(temperature=0), "--min-found", 0.6)
    assert (status, record["conclusion"]["verdict"]) == (1, "fail")
    assert "left unmarked: 5 that left the sampler no choice" in said(record)
    assert "How much of its traffic left unmarked is unknown" in said(record)


def test_one_way_to_opt_out_is_enough_to_deny_enforcement(audit, gateway):
    gateway.more = lambda body: {"watermarking": True}
    _, record, _ = audit([chat("Terms", max_tokens=5)])
    assert record["server"]["opt_outs"] == "unmarked"


PLAIN = [{"text": "Terms of use"}, {"text": "The Work"}]
ANSWERED = [chat("The Work"), {"messages": [SYSTEM, {"role": "user", "content": "Unanswered"}]}]


@pytest.mark.parametrize(
    ("name", "records", "not_whole"), [("list", PLAIN, []), ("log", ANSWERED, [1, 2])]
)
def test_an_audit_that_release_0_2_0_began_resumes(
    audit, gateway, url, tmp_path, name, records, not_whole
):
    """That release made these journals from the same records, with two answers of 40 tokens."""
    (tmp_path / "out").mkdir()
    journal = tmp_path / "out/journal.jsonl"
    shutil.copy(FIXTURES / f"audit-{name}-v1.journal.jsonl", journal)
    version = http.get(f"{url}/version").json()["version"]
    journal.write_text(journal.read_text().replace('"vLLM": "0.32.0"', f'"vLLM": "{version}"'))

    status, record, _ = audit(records, "--answers", 3, "--max-tokens", 40)
    new = [body for _, body in gateway.bodies if body.get("max_tokens") == 40]
    assert (len(new), record["keys"][0]["answers"]) == (2, 3)  # one marked, and one unmarked
    named = [source for each in record["unused"] for source in each["sources"]]
    assert (status, named) == (int(bool(not_whole)), [f"log.jsonl:{n}" for n in not_whole])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--min-found", 95], "above 0 and below 1"),
        (["--min-found", "nan"], "above 0 and below 1"),
        (["--signing-key", ""], "unsigned"),
        (["--signing-key", "out/audit.jws"], "no Ed25519 private key"),
        ([], "holds a signed audit"),
    ],
)
def test_mistakes_are_found_before_the_first_request(wepa, gateway, tmp_path, flags, message):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/audit.jws").write_text("signed")
    fixed = "--url", gateway.url, "--tokenizer", "model", "--output", "out"
    status, _, errors = wepa("audit", *fixed, *flags)
    assert (status, message in errors, gateway.bodies) == (2, True, [])
