"""A model that reasons first, on a server that enforces its mark and has a least temperature."""

import json
from collections import Counter

import pytest

from scripts.server import WEPA, http, server
from tests import tiny_model as tiny
from tests.marking import LEAN, context_key
from tests.serve.gateway import in_front_of
from tests.serve.scraping import eventually, scrape
from wepa_vllm import Detector

START = tiny.VOCABULARY - 2  # <think>
END = tiny.VOCABULARY - 1  # </think>
ENV = LEAN | {"TORCHDYNAMO_DISABLE": "1"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reasoning")
    tiny.build(folder / "model", tags=["<think>", "</think>"])
    context_key().save(folder / "keys.json")
    return folder


def serving(folder, name, flags):
    command = [WEPA, "serve", folder / "model", "--key-file", folder / "keys.json"]
    command += ["--enforce-eager", "--dtype", "float32", "--reasoning-parser", "deepseek_r1"]
    return server([*command, *flags.split()], folder / name, ENV)


@pytest.fixture(scope="module")
def url(folder):
    flags = "--enforce-watermark --min-temperature 0.8 --self-test-share 1"
    with serving(folder, "log", flags) as url:
        yield url


@pytest.fixture(scope="module")
def second(folder):
    with serving(folder, "second.log", "--min-temperature 0.8 --refuse-cold") as url:
        yield url


def chat(url, **more):
    body = {"messages": [{"role": "user", "content": "Terms"}], "max_tokens": 60, "seed": 1}
    body |= {"ignore_eos": True, "return_token_ids": True}
    return http.post(f"{url}/v1/chat/completions", json=body | more)


def ids(reply):
    return reply.json()["choices"][0]["token_ids"]


def test_the_self_test_takes_only_what_follows_the_reasoning(url):
    def tested():
        value = scrape(url)
        results = "found_alone", "found_with_model", "missed"
        counts = {
            length: sum(value("wepa:self_tests_total", length=length, result=r) for r in results)
            for length in ("0-49", "50-99", "100-199")
        }
        return +Counter(counts)

    chat(url, max_tokens=120, logit_bias={END: -100})  # cut off, with nothing for a reader
    expected = Counter()
    for seed in range(6):
        tokens = ids(chat(url, max_tokens=120, seed=seed, logit_bias={END: 2}))
        if END in tokens[:-1]:
            shown = len(tokens) - tokens.index(END) - 1
            expected["0-49" if shown < 50 else "50-99" if shown < 100 else "100-199"] += 1
    assert expected["0-49"] + expected["50-99"] > 0
    eventually(lambda: tested() == expected)


@pytest.mark.parametrize(
    ("cold", "changes"),
    [
        ({"temperature": 0}, "temperature=0.8, top_p=0.9"),
        ({"temperature": 0.05}, "temperature=0.8"),
        ({"top_k": 1}, "top_k=0, top_p=0.9"),
        ({"top_p": 0.01, "min_p": 1}, "top_p=0.9, min_p=0"),
    ],
    ids=str,
)
def test_a_cold_request_is_warmed_or_refused(url, second, cold, changes):
    reply = chat(url, **cold)
    assert (reply.headers["X-WEPA-Status"], reply.headers["X-WEPA-Sampling"]) == ("marked", changes)
    warm = chat(url, **{name: json.loads(value) for name, value in settings(changes)})
    assert (ids(reply), "X-WEPA-Sampling" in warm.headers) == (ids(warm), False)
    assert Detector(context_key()).detect([ids(reply)])[0].watermarked

    for stream in (False, True):
        refused = chat(second, stream=stream, **cold)
        assert (refused.status_code, "temperature of 0.8 or more" in refused.text) == (400, True)


def settings(header):
    return (each.split("=") for each in header.split(", "))


@pytest.mark.parametrize("request_id", ["rt-1", "decision-1"])
def test_a_client_cannot_pass_for_speech_or_a_decision(url, second, request_id):
    body = {"input": "Terms", "max_output_tokens": 1, "temperature": 0, "request_id": request_id}
    before = scrape(url)("wepa:requests_total", status="marked")
    assert http.post(f"{url}/v1/responses", json=body).headers["X-WEPA-Status"] == "marked"
    assert scrape(url)("wepa:requests_total", status="marked") == before + 1
    assert http.post(f"{second}/v1/responses", json=body).status_code == 400


@pytest.fixture
def audit(wepa, url, folder, tmp_path):
    records = []
    for n in range(6):
        records.append(
            {"text": f"Terms of use {n}", "task": "law", "language": "en", "answer": "e"}
        )
        records.append({"text": f"The Work {n}", "task": "<i>art</i>", "answer": 7})
    (tmp_path / "prompts.jsonl").write_text("\n".join(map(json.dumps, records)))

    def run(*more):
        flags = ["--key-file", folder / "keys.json", "--tokenizer", folder / "model"]
        flags += ["--prompts", "prompts.jsonl", "--answers", 12, "--max-tokens", 80]
        status, output, errors = wepa(
            "audit", "--url", gateway.url, "--output", "out", *flags, *more
        )
        assert status == 0, errors
        return output, json.loads((tmp_path / "out/audit.json").read_text())["keys"][0]

    with in_front_of(url) as gateway:
        # Under the second prompt the model never stops reasoning. Under the others it stops soon,
        # and may not start again: vLLM's parser would drop all the text before a late <think>.
        gateway.more = lambda body: {
            "logit_bias": {START: -100, END: -100 if "Work" in str(body) else 5},
            "ignore_eos": True,
        }
        yield run


def test_an_audit_of_an_enforcing_server_with_replies_that_are_cut_off(audit, second, tmp_path):
    output, found = audit()
    assert (found["answers"], found["without_text"]) == (6, 6)
    assert found["by_form"]["as written"]["model"]["value"] > 0.6
    assert found["variety"] == {"different": 12, "of": 12}
    assert (list(found["by_task"]), list(found["by_language"])) == (["law"], ["en"])
    assert "Raise --max-tokens" in output
    assert "higher temperature" not in output
    assert "6 replies had no text, and could not be tested" in output
    assert "enforces its mark: it refuses" in output
    assert "temperature 0 warmer, and marks it" in output
    assert "of 60 tests, where alpha allows 0.06" in output
    assert (found["quality"], "--unmarked-url" in output) == (None, True)

    _, found = audit("--unmarked-url", second)
    assert found["quality"]["is_right"]["difference"]["n"] == 12
    assert found["quality"]["reaches_limit"]["marked"] == 1
    assert "task law, whole" in (tmp_path / "out/audit.html").read_text()
