"""`wepa serve` with the real model on runner V1, through the openai client."""

import json
import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import jsonschema
import jwt
import openai
import pytest

from scripts.server import WEPA, http, server
from tests.marking import LEAN, PROSE, context_key, entry, key, marked
from tests.paths import ROOT, python_path
from tests.serve import examples
from tests.serve.browser import browsing, reviewing
from tests.serve.scraping import eventually, scrape
from tests.serve.signing import signing_key
from tests.serve.streaming import abandoned, beside_a_stream, stalled_connections_are_closed
from wepa_vllm import Detector, keyfile
from wepa_vllm.key import entry_of

ACTIVE, TENANT = entry(0), replace(entry(1, 1024), name="acme")
REVOKED = replace(entry(3), revoked="2026-01-01T00:00:00Z")
CONTEXT = entry_of(context_key())
API_KEY = "test-api-key"
QUESTION = [{"role": "user", "content": "Give me an idea for a short story."}]
HOT = {"model": "demo", "temperature": 1.3}
# The model's own template, but for the mood and the tools.
TEMPLATE = (
    "<|im_start|>system\nYou are a {{ mood }} AI assistant named SmolLM, trained by Hugging Face"
    "{% for tool in tools or [] %}, with {{ tool.function.name }}{% endfor %}<|im_end|>\n"
    "{% for m in messages %}<|im_start|>{{ m.role }}\n{{ m.content or '' }}<|im_end|>\n{% endfor %}"
    "{% if add_generation_prompt %}<|im_start|>assistant\n{% endif %}"
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("server")
    keyfile.create(folder / "keys.json", ACTIVE, TENANT, REVOKED, CONTEXT)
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
    (folder / "chat.jinja").write_text(TEMPLATE)
    command += ["--chat-template", folder / "chat.jinja"]
    command += ["--default-chat-template-kwargs", '{"mood": "helpful"}']
    command += ["--signing-key", signing_key(folder / "signing.pem")]
    command += ["--middleware", "tests.serve.recording.Holding"]
    env = LEAN | {
        "VLLM_API_KEY": API_KEY,
        **python_path(ROOT),
        "TEST_FORK_ENGINES": "0",  # this server starts as a user's does
        "RECORD": str(folder / "passes"),
    }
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


def test_a_context_key_marks_and_the_model_helps(client, answer):
    extra = {"min_tokens": 50, "vllm_xargs": {"wepa_key": CONTEXT.id}}
    reply = client.chat.completions.create(
        **HOT, messages=QUESTION, max_tokens=50, seed=1, extra_body=extra
    )
    text = reply.choices[0].message.content
    alone, seen = (detect(client, text, use_model=wanted)[0] for wanted in (False, True))
    assert alone["key_id"] == seen["key_id"] == CONTEXT.id
    assert seen["p_value"] < alone["p_value"]
    with pytest.raises(openai.BadRequestError, match="only ring keys"):
        detect(client, text, method="levenshtein")


def test_the_command_line_sees_what_the_engine_sees(client, answer, demo_model, folder):
    command = [WEPA, "detect", "--key-file", folder / "keys.json", "--model", demo_model, "--json"]
    command += ["--prompt", QUESTION[0]["content"]]
    local = json.loads(subprocess.check_output(command, input=answer, text=True))
    (served,) = detect(client, answer, prompt=QUESTION)
    assert local["used_model"]
    assert local["log10_p_value"] == pytest.approx(served["log10_p_value"], abs=0.05)


@pytest.mark.parametrize("body", examples.PROMPTS)
def test_the_model_sees_the_ids_that_the_chat_route_rendered(client, folder, body):
    extra = {"return_token_ids": True, "tool_choice": "none" if "tools" in body else None}
    extra |= {name: value for name, value in body.items() if name != "prompt"}
    extra["add_generation_prompt"] = "continue_final_message" not in body
    reply = client.chat.completions.create(
        **HOT, messages=body["prompt"], max_tokens=1, extra_body=extra
    )
    text = list(range(500, 510))
    assert detect(client, text, **body)[0]["used_model"]
    assert json.loads((folder / "passes").read_text()) == reply.prompt_token_ids + text


def test_a_prompt_may_be_long_and_hold_images_which_are_never_fetched(client):
    image = {"type": "image_url", "image_url": {"url": "data:image/png;base64,AAAA"}}
    prompt = [{"role": "user", "content": [image, {"type": "text", "text": PROSE[:3000]}]}]
    assert detect(client, PROSE[:99], prompt=prompt)[0]["used_model"]


def remote_flags(url, folder, tokenizer):
    return ["--key-file", folder / "keys.json", "--tokenizer", tokenizer, "--model-url", url]


def test_the_command_line_asks_a_remote_model_without_torch(
    client, url, answer, demo_model, folder
):
    command = [sys.executable, "-X", "importtime", WEPA, "detect", "--json", "--format", "jsonl"]
    log = json.dumps({"messages": [*QUESTION, {"role": "assistant", "content": answer}]})

    def run(tokenizer, api_key):
        flags, env = remote_flags(f"{url}/v1", folder, tokenizer), {"WEPA_MODEL_API_KEY": api_key}
        return subprocess.run(
            [*command, *flags], input=log, env=os.environ | env, capture_output=True, text=True
        )

    result, (served,) = run(demo_model, API_KEY), detect(client, answer, prompt=QUESTION)
    assert json.loads(result.stdout)["log10_p_value"] == pytest.approx(
        served["log10_p_value"], abs=0.05
    )
    assert "torch" not in {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    refused = run(demo_model, "wrong-secret")
    assert "status 401" in json.loads(refused.stdout)["note"]
    assert "wrong-secret" not in refused.stdout + refused.stderr


def test_a_remote_model_with_another_tokenizer_stops_the_start(url, folder, tiny_model):
    command, env = (
        [WEPA, "detector", *remote_flags(url, folder, tiny_model)],
        {"WEPA_MODEL_API_KEY": API_KEY},
    )
    result = subprocess.run(
        command, env=os.environ | env, capture_output=True, text=True, timeout=120
    )
    assert (result.returncode, "another tokenizer" in result.stderr) == (2, True)


def test_a_detector_goes_on_when_its_remote_model_is_slow(url, answer, demo_model, folder):
    (folder / "model-key").write_text(API_KEY)
    flags = ["--model-api-key-file", folder / "model-key", "--model-timeout", 10]
    with server(
        [WEPA, "detector", *remote_flags(url, folder, demo_model), *flags], folder / "detector.log"
    ) as own:

        def result(**body):
            return http.post(f"{own}/v1/watermark/detect", json={"input": answer, **body}).json()

        assert all(result(**body)["data"][0]["used_model"] for body in examples.PROMPTS)
        assert result(prompt=[{"no": "role"}])["error"]["param"] == "prompt"
        (folder / "passes.hold").touch()
        try:
            (found,) = result()["data"]
        finally:
            (folder / "passes.hold").unlink()
        assert (found["watermarked"], found["used_model"]) == (True, False)
        assert "did not answer in time" in found["note"]
        assert scrape(own)("wepa:detection_model_fallbacks_total") == 1
        eventually(lambda: result()["data"][0]["used_model"])


def test_hanging_up_ends_the_engines_requests(url):
    def scored():
        return scrape(url)("vllm:prompt_tokens_total", engine="0", model_name="demo")

    before, body = scored(), {"input": list(range(100, 20_000))}
    with abandoned(url, body, {"Authorization": f"Bearer {API_KEY}"}):
        eventually(lambda: scored() > before)
    eventually(lambda: scrape(url)("wepa:detection_queue_depth") == 0)
    eventually(lambda: not scrape(url)("vllm:num_requests_running", engine="0", model_name="demo"))
    assert scored() - before < 10_000


def test_a_beam_search_counts_as_one_request(client, url):
    before = scrape(url)("wepa:requests_total", status="opted_out")
    assert len(complete(client, 4, n=2, use_beam_search=True).choices) == 2
    assert scrape(url)("wepa:requests_total", status="opted_out") == before + 1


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
        {"vllm_xargs": {"wepa_key": "acme"}},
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
    "xargs",
    [
        {"wepa": "no"},
        {"wepa": 2},
        {"wepa_key": "wk-0"},
        {"wepa_key": 1},
        {"wepa_kye": 1},
        {"wepa_key": REVOKED.id},
    ],
)
def test_bad_arguments_get_a_400(client, xargs, stream):
    with pytest.raises(openai.BadRequestError, match="wepa"):
        client.chat.completions.create(
            **HOT, messages=QUESTION, stream=stream, extra_body={"vllm_xargs": xargs}
        )
    with pytest.raises(openai.BadRequestError, match="wepa"):
        client.responses.create(**HOT, input="Hi", stream=stream, extra_body={"vllm_xargs": xargs})


@pytest.mark.parametrize("stray", [{"wepa_key": "acme"}, {"wepa": False}], ids=str)
def test_an_argument_at_the_top_level_gets_a_400(client, url, stray):
    with pytest.raises(
        openai.BadRequestError,
    ) as refused:
        complete(client, **stray)
    assert '"vllm_xargs": {' in refused.value.response.json()["error"]["message"]
    assert http.post(f"{url}/v1/completions", json=stray).status_code == 401
    assert client.completions.create(**HOT, prompt='{"wepa_key": 1}', max_tokens=1).choices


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
    for extra in ({"temperature": 0}, {"top_k": 1}, {"min_p": 1}, {"top_p": 0.001}, {"top_p": 0.2}):
        complete(client, 2, **extra)
    assert scrape(url)("wepa:requests_total", status="greedy") == before + 4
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
    assert "tested without the model" in found["note"]


def test_the_route_is_guarded_documented_and_refuses_in_openais_form(client, url):
    refused = http.post(f"{url}/v1/watermark/detect", json={"input": "x"})
    assert refused.status_code == 401
    document = json.loads((ROOT / "serve/deploy/openapi.json").read_text())
    described = document["paths"]["/v1/watermark/detect"]["post"]["responses"]["401"]
    schema = described["content"]["application/json"]["schema"]
    jsonschema.validate(refused.json(), schema | {"components": document["components"]})
    assert "/v1/watermark/detect" in http.get(f"{url}/openapi.json").json()["paths"]
    with pytest.raises(openai.NotFoundError):
        detect(client, "x", model="other")
    with pytest.raises(openai.BadRequestError, match="49151"):
        detect(client, [49_152])
    with pytest.raises(openai.BadRequestError, match="chat template"):
        detect(client, PROSE[:99], prompt=[{"neither": "role nor content"}])
    with pytest.raises(openai.BadRequestError, match=r"prompt 1: .* chat template"):
        detect(client, [PROSE[:199]] * 2, prompts=[QUESTION, [{"neither": "role nor content"}]])


def test_a_connection_that_never_finishes_its_headers_is_closed(url):
    assert stalled_connections_are_closed(url)


def test_a_report_verifies_under_the_keys_that_anyone_may_fetch(client, url, answer):
    (published,) = jwt.PyJWKSet.from_dict(http.get(f"{url}/.well-known/jwks.json").json()).keys
    claims = jwt.decode(detect(client, answer)[0]["report"], published, ["EdDSA"], leeway=5)
    assert claims["result"]["outcome"] == "watermarked"


def test_the_page_shows_doubted_words_and_offers_to_add_the_question(url, client):
    question = "Describe the harbour master of a small town."
    messages = [{"role": "user", "content": question}]
    settings = {"temperature": 0.7, "top_p": 0.9, "max_tokens": 100, "seed": 1}
    reply = client.chat.completions.create(model="demo", messages=messages, **settings)
    words = reply.choices[0].message.content.split(" ")
    words.insert(len(words) // 3, "embezzled")
    with browsing() as browser, reviewing(browser, url, API_KEY) as user:
        page = user.check(" ".join(words))
        assert page.inner_text("#verdict") == "Watermark found"
        assert page.is_visible("#asking")
        assert user.violations() == []
        page.fill("#its-question", question)
        user.click("#ask")
        assert "embezzled" in page.inner_text("#doubts")
        assert "embezzled" in page.inner_text("mark .doubted")
        assert not page.is_visible("#asking")
        assert user.violations() == []
        report = user.saved("#save")
    with browsing() as browser, reviewing(browser, url, address="#verify") as stranger:
        stranger.drop({"report": report, "a.txt": " ".join(words).encode()})
        assert re.search("Doubted, .*embezzled", stranger.verification())


def test_the_docs_examples_run(url, folder, demo_model, tmp_path):
    shutil.copy(folder / "keys.json", tmp_path / "wepa.key.json")
    env = os.environ | {
        "OPENAI_API_KEY": API_KEY,
        "PATH": f"{Path(WEPA).parent}:{os.environ['PATH']}",
        "PROMPTS": "5",  # these two shorten the throughput recipe
        "TOKENS": "8",
    }

    def opted_out():
        return scrape(url)("wepa:requests_total", status="opted_out")

    before = opted_out()
    readme, *others = (
        subprocess.check_output(command, cwd=tmp_path, env=env, text=True)
        for command in examples.commands(url, demo_model)
    )
    pooled, doubted = readme.splitlines()
    assert "bananas" in doubted
    verdict, p_value = pooled.split()
    assert verdict == "True"
    assert float(p_value) < 1e-4
    assert len(others) >= 4
    assert all(others)
    (recipe,) = (each for each in others if "Output token throughput" in each)
    assert re.findall(r"Total generated tokens: +(\d+)", recipe) == ["40", "40"]
    assert opted_out() - before == 5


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
