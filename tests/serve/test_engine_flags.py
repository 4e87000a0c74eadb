"""The default detection call beside a stream, on servers with the flags that operators use."""

import json
import re
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from playwright.sync_api import sync_playwright

from scripts.server import WEPA, free_port, http, process, server, wait_for
from tests import tiny_model as tiny
from tests.marking import LEAN, PROSE, context_key, entry, key
from tests.paths import ROOT
from tests.serve.browser import launch
from tests.serve.gateway import in_front_of
from tests.serve.scraping import eventually, scrape
from tests.serve.streaming import beside_a_stream
from wepa_vllm import __version__, keyfile
from wepa_vllm.detection.common.options import Options
from wepa_vllm.detection.models.connection import Connection
from wepa_vllm.detection.models.remote import RemoteModel
from wepa_vllm.detection.pipeline import Pipeline
from wepa_vllm.detection.text.tokenizer import TextTokenizer
from wepa_vllm.key import entry_of

LONG = PROSE[:6000]
EAGER = {"TORCHDYNAMO_DISABLE": "1"}
QUEUE = 12
WITH_ADAPTERS = (
    f"--served-model-name base alias --enable-lora --max-loras 2 --max-num-queued-reqs {QUEUE} "
    "--max-num-seqs 32 --enable-prefix-caching --dtype float32 --canary-interval 1"
)
# Flags that do not exclude each other share a server. Each has the note that results must carry.
OTHERS = {
    "--no-enable-chunked-prefill --no-enable-prefix-caching --max-logprobs -1 --dtype bfloat16 "
    "--enable-prompt-embeds --generation-config vllm --stream-interval 4": None,
    "--scheduling-policy priority --long-prefill-token-threshold 16 --max-num-batched-tokens 64 "
    "--max-num-seqs 2 --num-gpu-blocks-override 6 --max-logprobs 5 --enable-prompt-tokens-details "
    "--enable-auto-tool-choice --tool-call-parser hermes --dtype float32": None,
    "--kv-sharing-fast-prefill --dtype float32": "--kv-sharing-fast-prefill",
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("flags")
    keyfile.create(folder / "keys.json", entry(), entry_of(context_key()))
    return folder


def command(model, folder, flags):
    keys = "--key-file", folder / "keys.json"
    return [WEPA, "serve", model, *keys, "--enforce-eager", *flags.split()]


@pytest.fixture(scope="module")
def url(tiny_model, folder):
    adapter = tiny.build_adapter(folder / "adapter")
    flags = f"{WITH_ADAPTERS} --lora-modules tuned={adapter}"
    env = LEAN | EAGER | {"VLLM_SERVER_DEV_MODE": "1"}  # for the routes that pause the engine
    with server(command(tiny_model, folder, flags), folder / "log", env) as url:
        yield url


def detect(url, text, **more):
    return http.post(f"{url}/v1/watermark/detect", json={"input": text, **more}).json()["data"][0]


def complete(url, **more):
    body = {"prompt": "Terms", "max_tokens": 60, "ignore_eos": True, "return_token_ids": True}
    return http.post(f"{url}/v1/completions", json=body | more)


@pytest.mark.parametrize(("flags", "note"), OTHERS.items(), ids=range(len(OTHERS)))
def test_other_flags_and_then_a_shutdown_as_in_kubernetes(
    tiny_model, folder, tmp_path, flags, note
):
    manifest = (ROOT / "serve/deploy/kubernetes/server.yaml").read_text()
    (draining,) = (word for word in manifest.split() if word.startswith("--shutdown-timeout"))
    port = free_port()
    url = f"http://127.0.0.1:{port}"
    serve = command(tiny_model, folder, f"{flags} {draining} --host 127.0.0.1 --port {port}")
    with process(serve, tmp_path / "log", LEAN | EAGER) as child:
        wait_for(f"{url}/health", child, tmp_path / "log")
        found, _ = beside_a_stream(url, lambda: detect(url, LONG), 100)
        assert note in found["note"] if note else found["used_model"]
        assert detect(url, complete(url, seed=1).json()["choices"][0]["token_ids"])["watermarked"]

        body = {"prompt": "Terms", "max_tokens": 500, "ignore_eos": True, "stream": True}
        with http.stream("POST", f"{url}/v1/completions", json=body) as reply:
            lines = filter(None, reply.iter_lines())
            next(lines)
            child.terminate()
            *_, last, _ = lines
    assert '"finish_reason":"length"' in last


def test_the_command_line_ends_quietly_with_a_local_model(tiny_model, folder):
    detecting = [WEPA, "detect", "--key-file", folder / "keys.json", "--model", tiny_model]
    result = subprocess.run(detecting, input=LONG[:99], capture_output=True, text=True)
    assert ("with the model" in result.stdout, result.stderr) == (True, "")


def test_an_engine_starts_after_a_detection(tiny_model, folder, tmp_path):
    program = f"""
from wepa_vllm import Detector, Key
Detector(Key.generate()).detect([list(range(9))])
from vllm import LLM
LLM("{tiny_model}", enforce_eager=True, max_model_len=64, dtype="float32").generate("Terms")
"""
    with process([sys.executable, "-c", program], tmp_path / "log", LEAN | EAGER) as child:
        assert child.wait(600) == 0, (tmp_path / "log").read_text()[-3000:]


# The tests from here on share one server. They come last, since its canary keeps a core busy.


@pytest.fixture(scope="module")
def tuned(url):
    return complete(url, model="tuned", seed=1).json()["choices"][0]["token_ids"]


def remotely(url, model, folder, text, *flags):
    flags = "--key-file", folder / "keys.json", "--tokenizer", model, "--model-url", url, *flags
    reading = [WEPA, "detect", "--json", "--format", "jsonl", *flags]
    return subprocess.run(reading, input=json.dumps({"text": text}), capture_output=True, text=True)


@pytest.mark.parametrize("name", ["base", "tuned"])
def test_a_long_call_beside_an_adapter_leaves_the_engine_alive(url, tuned, name):
    assert detect(url, LONG, model=name)["used_model"]
    found, _ = beside_a_stream(url, lambda: detect(url, LONG[:900], model=name), 300)
    assert found["used_model"]
    assert complete(
        url, model=name, prompt=["Terms and", "Use of it"], prompt_logprobs=2
    ).is_success


def test_an_adapters_name_gives_that_adapters_view(url, tuned, tiny_model, folder):
    base, alias, adapted = (
        detect(url, tuned, model=name, prompt="Terms")["log10_p_value"]
        for name in ("base", "alias", "tuned")
    )
    assert base == pytest.approx(alias, abs=0.1)
    assert adapted < base - 3
    unknown = http.post(f"{url}/v1/watermark/detect", json={"input": "x", "model": "other"})
    assert (unknown.status_code, "base, alias, tuned" in unknown.text) == (404, True)

    def sees_the_same():  # a canary in the same step would hide the adapter's output layer
        remote = json.loads(
            remotely(url, tiny_model, folder, tuned, "--model-name", "tuned").stdout
        )
        served = detect(url, tuned, model="tuned")
        return remote["log10_p_value"] == pytest.approx(served["log10_p_value"], abs=0.1)

    eventually(sees_the_same)
    wrong = remotely(url, tiny_model, folder, tuned, "--model-name", "other")
    assert (wrong.returncode, "may be base, alias, tuned" in wrong.stderr) == (2, True)


def test_remote_detectors_are_no_traffic_and_hold_up_no_stream(url, tiny_model, folder):
    def counted():
        value = scrape(url)
        return sum(
            value("wepa:requests_total", status=s) for s in ("marked", "greedy", "opted_out")
        )

    before = counted()
    assert json.loads(remotely(url, tiny_model, folder, LONG).stdout)["used_model"]
    assert counted() == before

    view = {"prompt": list(range(9, 109)), "max_tokens": 1, "temperature": 0, "prompt_logprobs": 2}
    view["vllm_xargs"] = {"wepa-view": 1}
    _, streamed = beside_a_stream(url, lambda: complete(url, **view).raise_for_status(), 400)
    assert streamed >= 100 / 4
    with ThreadPoolExecutor(2 * QUEUE) as pool:  # they wait their turn outside the engine's queue
        assert all(pool.map(lambda _: complete(url, **view).is_success, range(2 * QUEUE)))

    before = counted()
    complete(url, **view | {"temperature": 1})  # which could be sampling, and so is marked
    assert counted() == before + 1


@pytest.fixture
def gateway(url):
    with in_front_of(url) as gateway:
        yield gateway


@pytest.fixture
def through_gateway(gateway, tiny_model):
    tokenizer = TextTokenizer(tiny_model)
    model = RemoteModel(Connection(gateway.url, None, 60), tokenizer, None)
    pipeline = Pipeline.of([entry()], tokenizer, model)
    return lambda: pipeline.test([pipeline.tokenize(list(range(9, 40)))], Options())[0]


def test_a_busy_server_is_asked_again_when_it_says(gateway, through_gateway):
    gateway.refusals = [(429, {"Retry-After": "2"}), (502, {}), (503, {"Retry-After": "soon"})]
    assert through_gateway().used_model
    assert gateway.asked[1][0] - gateway.asked[0][0] >= 2

    gateway.refusals = [(503, {"Retry-After": "Fri, 01 Jan 2100 00:00:00 GMT"})]
    assert all("status 503" in through_gateway().note for _ in range(2))
    assert len(gateway.asked) == 5  # it is left alone


@pytest.mark.parametrize(
    ("pattern", "nonsense", "cause"),
    [
        (rb'"\d+":\{"logprob"(?!.*"logprob")', b'"%d":{"logprob"' % 2**70, "as vLLM does"),
        (rb'"tokens":\[(?=\d+(,\d+){0,30}\])', b'"tokens":[%d,' % 2**70, "as vLLM does"),
        (rb'"logprob":[^,]+', b'"logprob":%d' % 10**400, "as vLLM does"),
        (rb'"max_model_len":\d+', b'"max_model_len":2', "too short"),
    ],
    ids=["a favourite's id", "a prompt's id", "a logprob", "the length"],
)
def test_after_nonsense_from_the_model_the_text_alone_is_tested(
    gateway, through_gateway, pattern, nonsense, cause
):
    gateway.garble = lambda content: re.sub(pattern, nonsense, content)
    found = through_gateway()
    assert (found.used_model, found.notes[-1].code) == (False, "without_model")
    assert cause in found.note


def test_a_server_may_come_back_under_another_name(gateway, through_gateway):
    assert through_gateway().used_model
    gateway.hidden_models = {"base"}
    gateway.refusals = [(404, {})]
    assert through_gateway().used_model
    assert [name for _, name in gateway.asked] == ["base", "alias", "alias"]


def test_a_stock_server_with_adapters_is_not_put_at_risk(gateway, through_gateway):
    gateway.hidden_routes = {"/v1/watermark/views"}
    assert "LoRA adapters" in through_gateway().note
    assert not gateway.asked


def as_0_1_0_left_it(journal):
    """Rewrite a journal in that release's form, with trials that no audit could sum up."""
    text = journal.read_text().replace('"versions": {', '"versions": {"wepa-vllm": "0.1.0", ')
    journal.write_text(re.sub(rf'(?m) by {__version__}": .*', '": {}}', text))


def test_an_audit_compares_keys_survives_failures_and_resumes(
    wepa, url, gateway, tiny_model, folder, tmp_path
):
    (tmp_path / "api-key").write_text("hunter2")
    (tmp_path / "<b>.txt").write_text("".join(f"Terms of use, part {n}\n\n" for n in range(7)))
    flags = ["audit", "--url", gateway.url, "--api-key-file", "api-key", "--output", "out"]
    flags += ["--key-file", folder / "keys.json", "--tokenizer", tiny_model, "--prompts", "<b>.txt"]
    flags += ["--key", key().id, "--key", context_key().id, "--answers", 7, "--max-tokens", 60]
    gateway.failing_chats = {9, 12}
    status, output, _ = wepa(*flags)
    assert (status, "--prompts of your own" in output) == (0, False)
    audit = json.loads((tmp_path / "out/audit.json").read_text())
    for each in audit["keys"]:
        assert each["server_said"] == {"marked": 7}
        assert each["by_form"]["as written"]["model"]["value"] > 0.7
        assert each["by_length"]["25"]["alone"]["low"] < each["by_length"]["25"]["alone"]["high"]
        assert each["matches_on_unmarked"]["alone"] == each["matches_on_unmarked"]["model"]
        assert each["matches_on_unmarked"]["alone"]["value"] == 0
        assert each["other_keys_match"]["alone"]["n"] == 70
        assert each["other_keys_match"]["alone"]["value"] < 0.03
        assert each["length_for_95_percent"] == {"alone": None, "model": None}  # from 7 answers
        assert abs(each["quality"]["logprob"]["difference"]["value"]) < 0.8
        assert not any(sign and sign["differs"] for sign in each["quality"].values())
        assert each["entropy_nats_per_token"]["value"] > 3
        assert each["tokenize_back"]["value"] < 0.5  # a random model writes words in odd pieces
    assert "answers tokenize back to the ids that were generated" in output
    written = "".join(path.read_text() for path in (tmp_path / "out").iterdir())
    assert not any(secret in written for secret in ("hunter2", entry().automaton.secret.hex()))

    asked = gateway.chats, len(gateway.asked)
    assert wepa(*flags)[0] == 0
    assert (gateway.chats, len(gateway.asked)) == asked
    assert json.loads((tmp_path / "out/audit.json").read_text())["keys"] == audit["keys"]

    as_0_1_0_left_it(tmp_path / "out/journal.jsonl")
    assert wepa(*flags)[0] == 0
    assert (gateway.chats, len(gateway.asked) > asked[1]) == (asked[0], True)
    assert json.loads((tmp_path / "out/audit.json").read_text())["keys"] == audit["keys"]
    assert "other sampling" in wepa(*flags, "--temperature", 0.5)[2]

    with sync_playwright() as playwright:
        page = launch(playwright).new_page(viewport={"width": 360, "height": 800})
        page.goto((tmp_path / "out/audit.html").as_uri())
        assert page.locator("h2").first.inner_text() == "Conclusions"
        assert page.locator("#advice li").all_inner_texts() == audit["advice"]
        assert (page.locator("svg").count(), "from <b>.txt" in page.inner_text("body")) == (2, True)
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def test_a_biased_sampler_fails_the_audits_comparison(wepa, gateway, tiny_model, folder, tmp_path):
    """Behind the audit's back, the marked requests favour the likeliest tokens."""
    gateway.more = lambda body: {"top_k": 10} if "vllm_xargs" in body else {}
    flags = ["--key-file", folder / "keys.json", "--tokenizer", tiny_model, "--output", "out"]
    _, output, _ = wepa("audit", "--url", gateway.url, *flags, "--answers", 10, "--max-tokens", 40)
    assert "quality differs in mean logprob" in output
    audit = json.loads((tmp_path / "out/audit.json").read_text())
    assert audit["keys"][0]["quality"]["logprob"]["difference"]["low"] > 0.8
    assert audit["keys_tested"] == [key().id, context_key().id]


def test_an_audit_of_greedy_settings_finds_nothing_and_says_why(wepa, url, tiny_model, folder):
    flags = ["--key-file", folder / "keys.json", "--tokenizer", tiny_model, "--output", "out"]
    _, output, _ = wepa(
        "audit", "--url", url, *flags, "--answers", 2, "--max-tokens", 30, "--min-p", 1
    )
    assert "counts these settings as greedy" in output
    assert " 0% of whole answers are found" in output


CHAT = {"messages": [{"role": "user", "content": "Terms"}], "max_tokens": 2}
ROUTES = {
    "completions": {"prompt": "Terms", "max_tokens": 2},
    "chat/completions": CHAT,
    "responses": {"input": "Terms", "max_output_tokens": 2},
    "messages": CHAT,
}


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("route", ROUTES)
def test_each_response_says_what_was_decided(url, route, stream):
    def said(**more):
        body = ROUTES[route] | {"model": "base", "stream": stream} | more
        headers = http.post(f"{url}/v1/{route}", json=body).raise_for_status().headers
        return headers.get("X-WEPA-Status"), headers.get("X-WEPA-Key")

    assert said() == ("marked", key().id)
    assert said(temperature=0) == said(temperature=0.05) == said(top_p=0.001) == ("greedy", None)
    if route != "messages":
        assert said(vllm_xargs={"wepa": False}) == ("opted_out", None)
        assert said(vllm_xargs={"wepa_key": context_key().id}) == ("marked", context_key().id)


def canary(url):
    value = scrape(url)
    assert not any(value("wepa:canary_runs_total", result=each) for each in ("missed", "error"))
    assert value("wepa:canary_success", key_id=key().id) == 1
    return [r for r in ("paused", "overloaded") if value("wepa:canary_deferred", reason=r)]


@pytest.mark.parametrize(("stop", "go"), [("pause", "resume"), ("sleep?level=0", "wake_up")])
def test_a_paused_engine_is_not_called_unmarked(url, stop, go):
    eventually(lambda: scrape(url)("wepa:canary_success", key_id=key().id) and not canary(url))
    http.post(f"{url}/{stop}").raise_for_status()
    try:
        eventually(lambda: canary(url) == ["paused"])
        assert "asleep or paused" in detect(url, LONG[:99])["note"]
    finally:
        http.post(f"{url}/{go}").raise_for_status()
    eventually(lambda: not canary(url))


def test_an_overloaded_engine_is_not_called_unmarked(url):
    seen = threading.Event()

    def fill_the_queue():
        while not seen.is_set():
            complete(url, n=QUEUE, max_tokens=300)

    with ThreadPoolExecutor() as pool:
        pool.submit(fill_the_queue)
        try:
            eventually(lambda: canary(url) == ["overloaded"])
        finally:
            seen.set()
    eventually(lambda: not canary(url))
