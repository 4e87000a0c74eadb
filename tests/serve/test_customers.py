"""A key for each customer, on a server with two ranks and two API processes that is under load."""

import json
import os
import re
import subprocess
import sys
import threading
from contextlib import contextmanager
from dataclasses import replace
from types import SimpleNamespace

import pytest

from scripts.server import WEPA, http, server
from tests.marking import LEAN, context_key, entry
from tests.serve.scraping import eventually, scrape
from wepa_serve.cli import main
from wepa_vllm import keyfile, keyring
from wepa_vllm.detection.common.options import Options
from wepa_vllm.detection.pipeline import Pipeline
from wepa_vllm.key import entry_of

HOUSE = entry_of(context_key(main_lane=True))
OLD_RING = replace(entry(1, states=256), name="old ring")
CUSTOMERS = [replace(entry_of(context_key(n)), name=f"customer {n}") for n in range(1, 2000)]
BODY = {"prompt": "Terms", "max_tokens": 32, "ignore_eos": True, "return_token_ids": True}
ENV = LEAN | {"TORCHDYNAMO_DISABLE": "1"}


@pytest.fixture(scope="module")
def site(tiny_model, tmp_path_factory):
    folder = tmp_path_factory.mktemp("customers")
    log = tmp_path_factory.mktemp("log") / "log"
    keyfile.create(folder / "keys.json", HOUSE, OLD_RING)
    keyfile.create(folder / "more.json", *CUSTOMERS)
    command = [WEPA, "serve", tiny_model, "--key-file", folder, "--enforce-eager"]
    command += ["--api-server-count", 2, "--tensor-parallel-size", 2, "--max-logprobs", 1]
    command += ["--key-header", "X-Customer", "--count-by-key"]
    with server(command, log, ENV | {"VLLM_CPU_OMP_THREADS_BIND": "0|1"}) as url:
        eventually(lambda: log.read_text().count("Application startup complete") == 2)
        yield SimpleNamespace(url=url, folder=folder, file=str(folder / "keys.json"), log=log)


def complete(site, customer=None, **more):
    # A new connection each time, so that both API processes get some
    headers = {"Connection": "close"} | ({"X-Customer": customer.encode()} if customer else {})
    return http.post(f"{site.url}/v1/completions", json=BODY | more, headers=headers)


def key_sets(site):
    return re.findall(r"^wepa:key_set\S* (\S+)", http.get(f"{site.url}/metrics").text, re.M)


def change(site, *arguments):
    """Run `wepa keys`, and wait until both API processes have followed."""
    before = key_sets(site)
    main(["keys", arguments[0], site.file, *arguments[1:]])
    eventually(lambda: len(now := set(key_sets(site))) == 1 and now.isdisjoint(before))
    assert len(key_sets(site)) == 2


def named(site, name):
    return keyring.find(keyring.load([site.folder]), name)


def marked_with(site, response):
    """The id of the key under which an answer is found, which must be the one in its header."""
    pipeline = Pipeline.of(keyfile.load(site.file) + CUSTOMERS[-3:], None, threads=1)
    tokens = response.json()["choices"][0]["token_ids"]
    (found,) = pipeline.test([pipeline.tokenize(tokens)], Options(alpha=1e-5))
    assert found.key_ids == [response.headers["X-WEPA-Key"]]
    return found.key_id


@contextmanager
def load(site, *customers):
    """Each customer asks again and again. This gives the responses of each."""
    responses = {customer: [] for customer in customers}
    is_over = threading.Event()

    def ask(customer):
        while not is_over.wait(0.05):
            responses[customer].append(complete(site, customer))

    threads = [threading.Thread(target=ask, args=[each]) for each in customers]
    for thread in threads:
        thread.start()
    try:
        yield responses
    finally:
        is_over.set()
        for thread in threads:
            thread.join()


def refusal(response):
    assert response.status_code == 400
    return response.json()["error"]["message"]


def test_only_the_header_chooses_a_key(site):
    assert marked_with(site, complete(site)) == HOUSE.id
    assert marked_with(site, complete(site, "customer 1999")) == CUSTOMERS[-1].id
    assert "only the header X-Customer" in refusal(complete(site, vllm_xargs={"wepa_key": "a"}))
    assert "X-Customer names no single key" in refusal(complete(site, "nobody", stream=True))
    twice = [("X-Customer", "customer 1"), ("X-Customer", "customer 2")]
    response = http.post(f"{site.url}/v1/completions", json=BODY, headers=twice)
    assert "more than once" in refusal(response)
    labels = {"key_id": CUSTOMERS[-1].id, "status": "marked"}
    assert scrape(site.url)("wepa:key_requests_total", **labels) == 1


@pytest.mark.parametrize("stream", [False, True])
def test_the_header_holds_on_the_other_routes(site, tiny_model, stream):
    said = [{"role": "user", "content": "Terms"}]
    for route, body in {
        "responses": {"input": "Terms", "max_output_tokens": 4},
        "chat/completions": {"messages": said, "max_tokens": 4},
        "messages": {"messages": said, "max_tokens": 4},
    }.items():
        body |= {"stream": stream, "model": str(tiny_model)}
        good, bad = (
            http.post(f"{site.url}/v1/{route}", json=body, headers={"X-Customer": name})
            for name in ("customer 7", "nobody")
        )
        assert (good.headers["X-WEPA-Key"], bad.status_code) == (CUSTOMERS[6].id, 400)


@pytest.mark.parametrize("extra", [{"wepa_key": "a"}, {"vllm_xargs": {"wepa_key": "a"}}])
def test_our_arguments_in_a_literal_extra_body_are_refused(site, extra):
    assert "literal `extra_body`" in complete(site, extra_body=extra).text
    assert complete(site, extra_body=extra).status_code == 400
    assert complete(site, extra_body={"top_k": 5}).is_success


def test_keys_come_and_go_under_load(site):
    with load(site, None, "old ring", "Zoë", "new ring") as responses:
        change(site, "add", "--name", "Zoë")
        first = named(site, "Zoë")
        change(site, "add", "--name", "new ring", "--kind", "ring", "--states", "512")
        eventually(lambda: responses["Zoë"][-1].is_success and responses["new ring"][-1].is_success)
        change(site, "rotate", "--replace", "Zoë")
        second = named(site, "Zoë")
        change(site, "rotate")
        active = keyfile.load(site.file)[0]
        eventually(lambda: responses["Zoë"][-1].headers["X-WEPA-Key"] == second.id)
        eventually(lambda: responses[None][-1].headers["X-WEPA-Key"] == active.id)
        change(site, "retire", "Zoë")
        change(site, "revoke", "new ring")
        assert "was retired" in refusal(complete(site, "Zoë"))
        assert "was revoked" in refusal(complete(site, "new ring"))

    assert all(each.is_success for each in responses[None] + responses["old ring"])
    assert {each.status_code for each in responses["Zoë"]} == {200, 400}

    def keys_of(customer):
        return {marked_with(site, each) for each in responses[customer] if each.is_success}

    assert keys_of(None) == {HOUSE.id, active.id}
    assert keys_of("old ring") == {OLD_RING.id}
    assert keys_of("Zoë") == {first.id, second.id}
    ring_answer = next(each for each in responses["new ring"] if each.is_success)
    body = {"input": ring_answer.json()["choices"][0]["token_ids"], "alpha": 1e-6}

    def detect(**more):
        return http.post(f"{site.url}/v1/watermark/detect", json=body | more).json()["data"][0]

    assert detect(keys=["new ring"])["key_id"] == ring_answer.headers["X-WEPA-Key"]
    assert not detect()["watermarked"]
    eventually(lambda: scrape(site.url)("wepa:canary_success", key_id=active.id) == 1)
    assert scrape(site.url)("wepa:info", key_id=HOUSE.id, backend="numba") == 0
    assert "this worker lacks" not in site.log.read_text()


def test_a_running_request_finishes_under_a_key_that_is_retired(site):
    change(site, "add", "--name", "leaving")
    body = BODY | {"stream": True, "max_tokens": 500}
    headers = {"X-Customer": "leaving"}
    with http.stream("POST", f"{site.url}/v1/completions", json=body, headers=headers) as response:
        change(site, "retire", "leaving")
        lines = [line[6:] for line in response.iter_lines() if line.startswith("data: {")]
    tokens = [token for line in lines for token in json.loads(line)["choices"][0]["token_ids"]]
    pipeline = Pipeline.of(keyfile.load(site.file), None, threads=1)
    (found,) = pipeline.test([pipeline.tokenize(tokens[-60:])], Options(alpha=1e-6))
    assert (len(tokens), found.key_name) == (500, "leaving")


def test_a_damaged_file_changes_nothing_and_raises_the_alert(site):
    damaged = site.folder / "more.json"
    good, before = damaged.read_bytes(), key_sets(site)
    damaged.write_bytes(good[:999])
    eventually(lambda: scrape(site.url)("wepa:key_file_error") == 1)
    assert marked_with(site, complete(site, "customer 1998")) == CUSTOMERS[-2].id
    assert key_sets(site) == before
    damaged.write_bytes(good)
    eventually(lambda: scrape(site.url)("wepa:key_file_error") == 0)


def test_a_batch_refuses_lines_with_stray_arguments_or_no_key(tiny_model, tmp_path):
    keyfile.create(tmp_path / "keys.json", HOUSE, CUSTOMERS[0])
    chosen = {"wepa_key": "customer 1"}
    body = {"model": str(tiny_model), "messages": [{"role": "user", "content": "Terms"}]}
    body |= {"max_tokens": 40, "ignore_eos": True, "return_token_ids": True}
    lines = {
        "good": {"body": body | {"vllm_xargs": chosen}},
        "in the body": {"body": body | chosen},
        "in the line": {"body": body} | chosen,
        "no key": {"body": body},
    }
    common = {"method": "POST", "url": "/v1/chat/completions"}
    (tmp_path / "in").write_text(
        "\n".join(json.dumps(common | line | {"custom_id": name}) for name, line in lines.items())
    )
    script = "import sys; from wepa_vllm.engine.launch import run_vllm; run_vllm(sys.argv[1:])"
    command = [sys.executable, "-c", script, "run-batch", "--model", tiny_model, "--enforce-eager"]
    command += ["-i", tmp_path / "in", "-o", tmp_path / "out"]
    env = ENV | {"WEPA_KEY_FILE": str(tmp_path / "keys.json"), "WEPA_REQUIRE_KEY": "1"}
    subprocess.run(command, env=os.environ | env, check=True)

    out = {(e := json.loads(line))["custom_id"]: e for line in (tmp_path / "out").open()}
    assert [out[name]["response"]["status_code"] for name in lines] == [200, 400, 400, 400]
    assert "no effect at the top level" in out["in the body"]["error"]["error"]["message"]
    assert "needs a key" in out["no key"]["error"]["error"]["message"]
    pipeline = Pipeline.of([HOUSE, CUSTOMERS[0]], None, threads=1)
    tokens = out["good"]["response"]["body"]["choices"][0]["token_ids"]
    assert pipeline.test([pipeline.tokenize(tokens)], Options())[0].key_name == "customer 1"
