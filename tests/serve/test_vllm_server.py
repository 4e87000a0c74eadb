"""`wepa serve` with the real model on runner V1, through the openai client."""

import json
import os
import re
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import openai
import pytest

from scripts.server import WEPA, http, server
from tests.marking import LEAN, PROSE, entry, key, marked
from tests.serve import examples
from tests.serve.browser import check_in_browser
from tests.serve.scraping import eventually, scrape
from tests.serve.streaming import beside_a_stream
from wepa_vllm import Detector, keyfile

ACTIVE, TENANT = entry(0), entry(1, 1024)
API_KEY = "test-api-key"
QUESTION = [{"role": "user", "content": "Give me an idea for a short story."}]
HOT = {"model": "demo", "temperature": 1.3}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("server")
    keyfile.create(folder / "keys.json", ACTIVE, TENANT)
    return folder


@pytest.fixture(scope="module")
def url(demo_model, folder):
    command = [WEPA, "serve", demo_model, "--key-file", folder / "keys.json", "--enforce-eager"]
    command += [
        "--served-model-name",
        "demo",
        examples.MODEL,
        "--max-model-len",
        160,
        "--dtype",
        "float32",
    ]
    env = LEAN | {"VLLM_API_KEY": API_KEY}
    with server(command, folder / "log", env) as url:
        yield url


@pytest.fixture(scope="module")
def client(url):
    return openai.OpenAI(base_url=f"{url}/v1", api_key=API_KEY, max_retries=0)


def detect(client, texts, **options):
    return client.post("/watermark/detect", body={"input": texts, **options}, cast_to=object)[
        "data"
    ]


def complete(client, max_tokens=24, stream=False, n=1, seed=1, **extra):
    body = {"min_tokens": max_tokens, **extra}
    return client.completions.create(
        **HOT, prompt="Once", max_tokens=max_tokens, stream=stream, n=n, seed=seed, extra_body=body
    )


@pytest.fixture(scope="module")
def answer(client):
    reply = client.chat.completions.create(
        **HOT, messages=QUESTION, max_tokens=40, seed=1, extra_body={"min_tokens": 40}
    )
    return reply.choices[0].message.content


def test_chat_is_marked_and_the_model_and_prompt_help(client, answer, demo_model):
    options = {"use_model": False}, {}, {"prompt": QUESTION}
    alone, seen, prompted = (detect(client, answer, **each)[0] for each in options)
    assert [each["key_id"] for each in (alone, seen, prompted)] == [ACTIVE.id] * 3
    assert [each["used_model"] for each in (alone, seen, prompted)] == [False, True, True]
    assert max(seen["p_value"], prompted["p_value"]) < alone["p_value"]
    assert not Detector(key(2), demo_model).detect([answer])[0].watermarked


def test_the_command_line_sees_what_the_engine_sees(client, answer, demo_model, folder):
    command = [WEPA, "detect", "--key-file", folder / "keys.json", "--model", demo_model, "--json"]
    command += ["--prompt", QUESTION[0]["content"]]
    local = json.loads(subprocess.check_output(command, input=answer, text=True))
    (served,) = detect(client, answer, prompt=QUESTION)
    assert local["used_model"]
    assert local["log10_p_value"] == pytest.approx(served["log10_p_value"], abs=0.05)


def test_a_stream_flows_while_the_model_reads_and_changes_no_result(client, url):
    text = marked(key(0), 72)  # too plain a case for calibration, so the reading is all the work
    (idle,) = detect(client, text)
    headers = {"Authorization": f"Bearer {API_KEY}"}
    (busy,), streamed = beside_a_stream(url, lambda: detect(client, text), 150, headers)
    assert streamed >= len(text) / 4  # read in one step, it would let only a few through
    assert busy["log10_p_value"] == pytest.approx(idle["log10_p_value"], abs=0.05)


def test_completions_streams_and_responses_are_marked(client):
    whole = complete(client).choices[0].text
    assert whole == "".join(chunk.choices[0].text for chunk in complete(client, stream=True))
    chunks = client.chat.completions.create(
        **HOT,
        messages=QUESTION,
        max_tokens=32,
        seed=2,
        stream=True,
        extra_body={"watermarking": True},
    )
    chat = "".join(chunk.choices[0].delta.content or "" for chunk in chunks)
    response = client.responses.create(
        **HOT, input=QUESTION, max_output_tokens=32, extra_body={"seed": 3}
    )
    assert [f["key_id"] for f in detect(client, [whole, chat, response.output_text])] == [
        ACTIVE.id
    ] * 3


def test_tenants_and_opt_outs(client, url):
    before = scrape(url)
    extras = (
        {"vllm_xargs": {"wepa_key": TENANT.id}},
        {"vllm_xargs": {"wepa": False}},
        {"watermarking": False},
    )
    texts = [complete(client, **extra).choices[0].text for extra in extras]
    assert [found["key_id"] for found in detect(client, texts)] == [TENANT.id, None, None]
    counted = {
        s: scrape(url)("wepa:requests_total", status=s) - before("wepa:requests_total", status=s)
        for s in ("marked", "opted_out", "greedy")
    }
    assert counted == {
        "marked": 1,
        "opted_out": 2,
        "greedy": 0,
    }  # the detector's own are no traffic


def test_100_answers_to_one_prompt_vary(client):
    reply = client.completions.create(model="demo", prompt="Once", n=100, max_tokens=20)
    assert len({choice.text for choice in reply.choices}) >= 90


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize(
    "xargs", [{"wepa": "no"}, {"wepa": 2}, {"wepa_key": "wk-0"}, {"wepa_key": 1}, {"wepa_kye": 1}]
)
def test_bad_arguments_get_a_400(client, xargs, stream):
    with pytest.raises(openai.BadRequestError, match="wepa"):
        client.chat.completions.create(
            **HOT, messages=QUESTION, stream=stream, extra_body={"vllm_xargs": xargs}
        )
    with pytest.raises(openai.BadRequestError, match="wepa"):
        client.responses.create(**HOT, input="Hi", stream=stream, extra_body={"vllm_xargs": xargs})


def test_a_client_cannot_forge_the_stamp_or_upset_the_kernel(client):
    forged = complete(client, vllm_xargs={"_wepa": ""}).choices[0].text
    assert detect(client, forged, use_model=False)[0]["watermarked"]
    for extra in (
        {"top_k": 2**30, "min_p": 1e-300},
        {"min_p": 1, "top_p": 1e-300},
        {"temperature": 1e-4},
    ):
        assert complete(client, 2, seed=-(2**63), **extra).usage.completion_tokens == 2


def test_greedy_requests_are_counted_and_warned_of_once(client, url, folder):
    before = scrape(url)("wepa:requests_total", status="greedy")
    for extra in ({"temperature": 0}, {"top_k": 1}):
        complete(client, 2, **extra)
    assert scrape(url)("wepa:requests_total", status="greedy") == before + 2
    assert (folder / "log").read_text().count("cannot carry the WEPA watermark") == 1


def test_calls_that_wait_for_the_model_hold_up_no_others(client, url):
    text = marked(key(0), 600)
    with ThreadPoolExecutor() as pool:
        slow = [pool.submit(detect, client, text) for _ in range(2)]
        eventually(lambda: scrape(url)("wepa:detection_queue_depth") == 2)
        assert detect(client, text[:40], use_model=False)[0]["watermarked"]
        assert not any(call.done() for call in slow)
    assert all(call.result()[0]["used_model"] for call in slow)


def test_a_text_longer_than_the_context_and_one_too_long_for_the_model(client, answer):
    (found,) = detect(client, PROSE[:700] + answer)
    assert (found["watermarked"], found["used_model"]) == (True, True)
    assert found["num_tokens"] > 160
    (found,) = detect(client, list(range(100, 33_000)))
    assert not found["used_model"]
    assert "text alone" in found["note"]


def test_the_route_is_guarded_documented_and_refuses_in_openais_form(client, url):
    assert http.post(f"{url}/v1/watermark/detect", json={"input": "x"}).status_code == 401
    assert "/v1/watermark/detect" in http.get(f"{url}/openapi.json").json()["paths"]
    with pytest.raises(openai.NotFoundError):
        detect(client, "x", model="other")
    with pytest.raises(openai.BadRequestError, match="49151"):
        detect(client, [49_152])
    with pytest.raises(openai.BadRequestError, match="chat template"):
        detect(client, PROSE[:99], prompt=[{"neither": "role nor content"}])


def test_the_page(url, answer):
    with check_in_browser(url) as check:
        assert "Watermark found" in check(answer, API_KEY).inner_text("#verdict")


def test_the_docs_examples_run(url, folder, demo_model, tmp_path):
    shutil.copy(folder / "keys.json", tmp_path / "wepa.key.json")
    env = os.environ | {
        "OPENAI_API_KEY": API_KEY,
        "PATH": f"{Path(WEPA).parent}:{os.environ['PATH']}",
    }
    readme, *others = (
        subprocess.check_output(command, cwd=tmp_path, env=env, text=True)
        for command in examples.commands(url, demo_model)
    )
    assert re.fullmatch(r"(True|False) \S+\n", readme)  # its answer is unseeded, and may be short
    assert len(others) >= 4
    assert all(others)


def test_the_canary_ran_the_tokenizer_is_recorded_and_no_secret_shows(url, folder):
    assert scrape(url)("wepa:canary_success", key_id=ACTIVE.id) == 1
    assert scrape(url)("wepa:info", key_id=ACTIVE.id, backend="numba") == 1
    assert keyfile.load(folder / "keys.json")[0].tokenizers
    shown = (folder / "log").read_text() + http.get(f"{url}/metrics").text
    assert "without watermarking" not in shown
    assert not any(
        secret in shown
        for secret in (ACTIVE.automaton.secret.hex(), TENANT.automaton.secret.hex(), API_KEY)
    )
