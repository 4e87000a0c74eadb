"""An enforcing server with two API processes and two engines, scraped by a real Prometheus."""

import asyncio
import json
import shutil
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
from prometheus_client import REGISTRY

from scripts.server import WEPA, free_port, http, process, server, wait_for
from tests.marking import FIXTURES, LEAN, context_key, entry, key, marked
from tests.paths import ROOT
from tests.serve.scraping import eventually, scrape
from wepa_serve.watching.canary import Canary
from wepa_serve.watching.self_test import SelfTest
from wepa_vllm import keyfile
from wepa_vllm.key import entry_of

DEPLOY = ROOT / "serve/deploy"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("monitored")


@pytest.fixture(scope="module")
def url(tiny_model, folder):
    key().save(folder / "keys.json")
    command = [WEPA, "serve", tiny_model, "--key-file", folder / "keys.json", "--enforce-eager"]
    command += ["--api-server-count", 2, "--enforce-watermark", "--canary-interval", 2]
    command += ["--max-logprobs", 1]  # too few for the detector, which must then do without
    command += ["--data-parallel-size", 2, "--self-test-share", 1]
    with server(command, folder / "log", LEAN | {"TORCHDYNAMO_DISABLE": "1"}) as url:
        eventually(lambda: (folder / "log").read_text().count("Application startup complete") == 2)
        yield url


def complete(url, **extra):
    body = {"prompt": "Terms", "max_tokens": 16, "ignore_eos": True, "return_token_ids": True}
    return http.post(f"{url}/v1/completions", json=body | extra)


def round_trip(url, seed=0):
    body = {"input": complete(url, seed=seed).json()["choices"][0]["token_ids"]}
    return http.post(f"{url}/v1/watermark/detect", json=body).json()["data"][0]


def test_counts_add_up_over_api_processes_and_engines(url, tiny_model):
    with ThreadPoolExecutor(8) as pool:
        results = list(pool.map(round_trip, [url] * 24, range(24)))
    assert all(found["watermarked"] and not found["used_model"] for found in results)
    assert "--max-logprobs" in results[0]["note"]
    eventually(lambda: scrape(url)("wepa:canary_runs_total", result="detected") >= 2)
    for value in (scrape(url) for _ in range(6)):  # whichever process answers
        assert value("wepa:requests_total", status="marked") == 24
        assert value("wepa:requests_total", status="greedy") == 0
        assert value("wepa:detections_total", method="likelihood", verdict="watermarked") == 24
        assert value("wepa:detection_queue_depth") == 0
        assert value("wepa:detection_model_fallbacks_total") == 24
        assert all(
            value("vllm:generation_tokens_total", engine=engine, model_name=str(tiny_model))
            for engine in "01"
        )
        assert value("wepa:info", key_id=key().id, backend="numba") == 1
        assert value("wepa:canary_success", key_id=key().id) == 1


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("extra", [{"watermarking": False}, {"vllm_xargs": {"wepa": False}}])
def test_enforcement_refuses_opt_outs_in_completions(url, extra, stream):
    response = complete(url, stream=stream, **extra)
    assert response.status_code == 400
    assert "enforces" in response.json()["error"]["message"]


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize(
    "extra", [{"watermarking": False}, {"vllm_xargs": {"wepa": False}}, {"use_beam_search": True}]
)
def test_enforcement_refuses_opt_outs_and_beam_search_in_chat(url, extra, stream):
    body = {"messages": [{"role": "user", "content": "Terms"}], "max_tokens": 4, "stream": stream}
    response = http.post(f"{url}/v1/chat/completions", json=body | extra)
    assert response.status_code == 400
    assert "enforces" in response.json()["error"]["message"]


@pytest.mark.parametrize("stream", [False, True])
def test_the_server_tests_its_own_answers_by_length(url, stream):
    def tested(length, result):
        return scrape(url)("wepa:self_tests_total", length=length, result=result)

    def has_caught_up():  # with a full queue, the server would rightly drop these two samples
        value = scrape(url)
        done = value("wepa:self_tests_dropped_total") + sum(
            value("wepa:self_tests_total", length=length, result=result)
            for length in ("0-49", "100-199", "200-399")
            for result in ("found_alone", "found_with_model", "missed")
        )
        return done == value("wepa:requests_total", status="marked")

    eventually(has_caught_up)
    found, missed = tested("100-199", "found_alone"), tested("200-399", "missed")
    complete(url, max_tokens=150, stream=stream, seed=1)
    complete(url, max_tokens=200, stream=stream, seed=1, logit_bias={"300": 100})  # no choice left
    eventually(lambda: tested("200-399", "missed") == missed + 1)
    eventually(lambda: tested("100-199", "found_alone") == found + 1)
    assert scrape(url)("wepa:self_test_round_trips_total", result="different") > 0


def test_samples_are_dropped_when_the_tests_fall_behind():
    class Stuck:
        tokenizer = None

        def tokenize(self, tokens):
            threading.Event().wait()

    self_test = SelfTest(Stuck)
    for _ in range(50):
        self_test.take(SimpleNamespace(tokens=[1], adapter=None))
    assert REGISTRY.get_sample_value("wepa:self_tests_dropped_total") >= 40


def test_enforcement_lets_vllms_own_scoring_through(url):
    before = scrape(url)
    body = {"query": "Terms", "items": [" and"], "label_token_ids": [5]}
    assert http.post(f"{url}/generative_scoring", json=body).status_code == 200
    # As the request that detects a recording's language
    assert complete(
        url, max_tokens=1, temperature=0, allowed_token_ids=[5], watermarking=False
    ).is_success
    for status in ("marked", "opted_out", "greedy"):
        assert scrape(url)("wepa:requests_total", status=status) == before(
            "wepa:requests_total", status=status
        )


def test_the_canary_notices_unmarked_text_and_a_dead_engine_and_runs_when_woken():
    good = marked(key(), 24)
    texts, seen = [[good, good], [good, list(range(24))], OSError(), asyncio.CancelledError()], []

    async def generate(_):
        seen.append(REGISTRY.get_sample_value("wepa:canary_success", {"key_id": key().id}))
        canary.run_soon()
        if isinstance(text := texts.pop(0), BaseException):
            raise text
        return text

    canary = Canary(generate, entry())
    with pytest.raises(asyncio.CancelledError):
        asyncio.run(canary.watch(interval=3600))
    assert seen == [None, 1, 0, 0]
    for result in ("detected", "missed", "error"):
        assert REGISTRY.get_sample_value("wepa:canary_runs_total", {"result": result}) == 1


@pytest.mark.parametrize(
    "arguments",
    [
        ("check", "config", DEPLOY / "prometheus.yml"),
        ("test", "rules", FIXTURES / "alert_cases.yml"),
    ],
)
def test_promtool(arguments):
    result = subprocess.run(["promtool", *arguments], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def test_prometheus_answers_every_dashboard_query(url, tmp_path):
    config = (DEPLOY / "prometheus.yml").read_text().split("  # Standalone")[0].replace("15s", "1s")
    (tmp_path / "prometheus.yml").write_text(
        config.replace("127.0.0.1:8000", url.removeprefix("http://"))
    )
    shutil.copy(DEPLOY / "alerts.yml", tmp_path)
    address = f"127.0.0.1:{free_port()}"
    command = [
        "prometheus",
        "--config.file",
        tmp_path / "prometheus.yml",
        "--web.listen-address",
        address,
    ]
    with process([*command, "--storage.tsdb.path", tmp_path / "data"], tmp_path / "log") as child:
        wait_for(f"http://{address}/-/ready", child, tmp_path / "log")

        def has_numbers(query):
            query = query.replace("$instance", ".*").replace("$__rate_interval", "1m")
            answer = http.get(f"http://{address}/api/v1/query", params={"query": query}).json()
            assert answer["status"] == "success", answer
            values = [series["value"][1] for series in answer["data"]["result"]]
            return values and "NaN" not in values

        eventually(
            lambda: round_trip(url) and has_numbers("sum(rate(wepa:detections_total[1m])) > 0")
        )
        for panel in json.loads((DEPLOY / "dashboard.json").read_text())["panels"]:
            for target in panel["targets"]:
                eventually(lambda query=target["expr"]: has_numbers(query), 20)
        (group,) = http.get(f"http://{address}/api/v1/rules").json()["data"]["groups"]
        assert {rule["health"] for rule in group["rules"]} == {"ok"}
        raised = {rule["name"] for rule in group["rules"] if rule["state"] != "inactive"}
        assert raised <= {"WepaModelUnavailable"}  # this server has too few logprobs


def test_both_engines_take_a_new_ring_but_a_first_context_key_needs_a_restart(url, folder):
    """It comes last, since it raises an alert."""
    ring, context = entry(1), entry_of(context_key())
    keyfile.create(folder / "new.json", context, entry(), ring)
    (folder / "new.json").replace(folder / "keys.json")
    eventually(lambda: (folder / "log").read_text().count("needs a restart to mark with") == 2)
    assert scrape(url)("wepa:restart_needed") == 1
    refused = complete(url, vllm_xargs={"wepa_key": context.id})
    assert "only after a restart" in refused.json()["error"]["message"]
    assert round_trip(url)["key_id"] == key().id  # which stays active until then

    def under_the_ring(seed):
        response = complete(url, seed=seed, max_tokens=24, vllm_xargs={"wepa_key": ring.id})
        body = {"input": response.json()["choices"][0]["token_ids"]}
        return http.post(f"{url}/v1/watermark/detect", json=body).json()["data"][0]["key_id"]

    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(under_the_ring, range(16))) == {ring.id}
