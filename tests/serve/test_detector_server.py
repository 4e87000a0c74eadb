"""`wepa detector`: the API's shape and limits, and its keys."""

import json
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import psutil
import pytest

from scripts.server import WEPA, free_port, http, process, server, wait_for
from tests.marking import PROSE, entry, key, marked
from tests.paths import ROOT
from tests.serve.browser import browsing, reviewing
from tests.serve.examples import PROMPTS
from tests.serve.scraping import eventually, scrape
from tests.serve.streaming import abandoned, stalled_connections_are_closed
from wepa_serve.service import protocol
from wepa_vllm import keyfile

AUTH = {"Authorization": "Bearer test-api-key"}


def start(demo_model, folder, *flags, **env):
    key().save(folder / "keys.json")
    command = [WEPA, "detector", "--key-file", folder / "keys.json", "--tokenizer", demo_model]
    return server([*command, *flags], folder / "log", env)


@pytest.fixture(scope="module")
def url(demo_model, tmp_path_factory):
    folder = tmp_path_factory.mktemp("detector")
    (folder / "api-key").write_text("test-api-key\n")
    with start(
        demo_model, folder, "--api-key-file", folder / "api-key", WEPA_DETECT_QUEUE="2"
    ) as url:
        yield url


def post(url, body=None, **request):
    return http.post(f"{url}/v1/watermark/detect", json=body, **{"headers": AUTH} | request)


def test_the_answers_shape_and_its_metrics(url, writer, demo_model):
    before, text = scrape(url), writer(key(), 40)
    answer = post(
        url, {"input": [text, PROSE[:400], marked(key(), 30), ""], "use_model": True}
    ).json()
    assert (answer["object"], answer["model"]) == ("list", str(demo_model))
    assert [(d["object"], d["index"]) for d in answer["data"]] == [
        ("watermark.detection", n) for n in range(4)
    ]
    assert [d["key_id"] for d in answer["data"]] == [key().id, None, key().id, None]
    assert answer["data"][0]["spans"] == [
        {
            "start": 0,
            "end": len(text),
            "token_start": 0,
            "token_end": 40,
            "key_id": key().id,
            "key_name": None,
        }
    ]
    assert "no model" in answer["data"][0]["note"]
    assert "too little text" in answer["data"][3]["note"]
    for name, labels, gain in (
        ("wepa:detections_total", {"verdict": "watermarked"}, 2),
        ("wepa:detection_tokens_total", {}, answer["usage"]["total_tokens"]),
        ("wepa:detection_latency_seconds_count", {}, 1),
    ):
        labels |= {"method": "likelihood"}
        assert scrape(url)(name, **labels) - before(name, **labels) == gain


def test_one_token_list_and_the_papers_test(url):
    body = {"input": marked(key(), 20), "method": "levenshtein", "null_keys": 199, "alpha": 0.01}
    (found,) = post(url, body).json()["data"]
    assert (found["watermarked"], found["p_value"]) == (True, 1 / 200)
    assert found["z_score"] < -5


def test_the_longest_promised_text(url):
    tokens = [n % 999 for n in range(131_072 - 60)]
    (found,) = post(url, {"input": tokens[:99_000] + marked(key(), 60) + tokens[99_000:]}).json()[
        "data"
    ]
    assert found["num_tokens"] == 131_072
    assert found["spans"][0]["token_start"] == pytest.approx(99_000, abs=20)


@pytest.mark.parametrize(
    ("body", "status", "cause"),
    [
        ({}, 400, "input"),
        ([], 400, "body"),
        *(
            ({"input": value}, 400, "input")
            for value in (5, None, [1.5], [True], [-1], [1, "a"], [[[1]]], [2**70])
        ),
        ({"input": [49_152]}, 400, "0 to 49151"),
        ({"input": "a", "alpha": 0}, 400, "alpha"),
        ({"input": "a", "alhpa": 0.1}, 400, "alhpa"),
        ({"input": "a", "method": "<b>"}, 400, "method"),
        ({"input": "a", "prompt": [1]}, 400, "prompt"),
        ({"input": "a", "prompts": "a"}, 400, "a prompt, or null, for each input"),
        ({"input": ["a", "b"], "prompts": ["a"]}, 400, "prompts has 1 items and input has 2"),
        ({"input": "a", "prompts": ["a"], "prompt": "a"}, 400, "not both"),
        ({"input": ["a", "b"], "prompts": [None, "a"], "tools": [{}]}, 400, "prompt 1: tools"),
        ({"input": "a", "tools": [{}]}, 400, "list of messages"),
        ({"input": "a", "keys": ["nobody"]}, 400, "no key has"),
        ({"input": "a", "keys": []}, 400, "keys"),
        ({"input": "a", "model": "other"}, 404, "unknown model"),
        ({"input": ["a"] * (protocol.MAX_TEXTS + 1)}, 400, "texts"),
        ({"input": [[1] * (protocol.MAX_TOKENS // 2 + 1)] * 2}, 400, "tokens"),
        ({"input": [1] * 2000, "method": "levenshtein"}, 400, "lower null_keys"),
        ({"input": "a" * protocol.MAX_BODY_BYTES}, 413, "over 4 MiB"),
    ],
)
def test_refusals(url, body, status, cause):
    response = post(url, body)
    assert response.status_code == status
    assert cause in response.json()["error"]["message"]
    assert set(response.json()["error"]) == {"message", "type", "param", "code"}


def test_bodies_that_are_not_json_or_have_no_length(url):
    for content in (
        b"{",
        b"\xff",
        b"[" * 10**5,
        b'{"input": "\\ud800"}',
        b'{"input": "", "alpha": NaN}',
    ):
        assert post(url, content=content).status_code == 400
    assert post(url, content=iter([b" " * 2**20] * 5)).status_code == 413


def test_the_api_key_guards_detection_only(url):
    for headers in ({}, {"Authorization": "Bearer wrong"}, {"Authorization": b"Bearer \xe9"}):
        assert post(url, {"input": "a"}, headers=headers).status_code == 401
    assert http.get(url, follow_redirects=True).status_code == 200


def test_a_connection_that_never_finishes_its_headers_is_closed(url):
    assert stalled_connections_are_closed(url)


def test_a_full_queue_answers_429_while_the_server_stays_responsive(url):
    slow = {"input": marked(key(), 100), "method": "levenshtein", "null_keys": 8000}
    with ThreadPoolExecutor() as pool:
        calls = [pool.submit(post, url, slow) for _ in range(2)]
        eventually(lambda: scrape(url)("wepa:detection_queue_depth") == 2)
        refused = post(url, {"input": "a"})
    assert (refused.status_code, refused.headers["retry-after"]) == (429, "1")
    assert [call.result().status_code for call in calls] == [200, 200]
    assert scrape(url)("wepa:detection_refusals_total", reason="queue_full") == 1
    assert scrape(url)("wepa:detection_queue_depth") == 0


def test_the_openapi_document_in_the_repository_is_the_servers(url):
    """To renew it: curl DETECTOR/openapi.json | python -m json.tool --indent 2"""
    served = http.get(f"{url}/openapi.json").json()
    assert json.loads((ROOT / "serve/deploy/openapi.json").read_text()) == served
    assert served["paths"]["/v1/watermark/detect"]["post"]["security"] == [{"token": []}]
    assert served["components"]["securitySchemes"]["token"]["scheme"] == "bearer"


def test_schemathesis_finds_no_fault(url, tmp_path):
    checks = "not_a_server_error,response_schema_conformance,status_code_conformance"
    command = [
        Path(sys.executable).with_name("schemathesis"),
        "run",
        f"{url}/openapi.json",
        "--checks",
        checks,
    ]
    command += [
        "--header",
        "Authorization: " + AUTH["Authorization"],
        "--max-examples",
        "60",
        "--seed",
        "1",
    ]
    result = subprocess.run(
        [*command, "--request-timeout", "120"], cwd=tmp_path, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout


def test_verdict_only(demo_model, tmp_path, writer):
    with start(demo_model, tmp_path, "--verdict-only") as url:
        for method in ("likelihood", "levenshtein"):
            (found,) = post(
                url, {"input": marked(key(), 12, choices=900), "method": method}
            ).json()["data"]
            assert (found["watermarked"], found["spans"]) == (True, [])
            assert "." not in json.dumps(found | {"object": ""})  # no score of any kind
        assert post(url, {"input": "a", "alpha": 0.5}).status_code == 400
        with browsing() as browser, reviewing(browser, url) as user:
            meaning = user.check(writer(key(), 40)).inner_text("#meaning")
            assert meaning.startswith(f"Some or all of the text matches key {key().id}. That does")
            assert json.loads(user.saved("#save"))["result"]["p_value"] is None  # it is unsigned
            user.check_files({"a.txt": writer(key(), 40).encode(), "b.txt": b"A text."})
            assert "(2 texts): Watermark found" in user.click("#pool").inner_text("#pools")


def test_hanging_up_ends_the_work_and_short_calls_pass_long_ones(demo_model, tmp_path):
    key(0, 4096).save(tmp_path / "keys.json")
    port, log = free_port(), tmp_path / "log"
    command = [WEPA, "detector", "--key-file", tmp_path / "keys.json", "--tokenizer", demo_model]
    url = f"http://127.0.0.1:{port}"
    slow = {"input": marked(key(), 1000), "method": "levenshtein", "null_keys": 12_000}

    def cpu_seconds():
        return sum(psutil.Process(child.pid).cpu_times()[:2])

    with process([*command, "--port", port], log) as child:
        wait_for(f"{url}/health", child, log)
        with abandoned(url, slow, {}), abandoned(url, slow, {}), abandoned(url, slow, {}):
            eventually(lambda: scrape(url)("wepa:detection_queue_depth") == 3)
            assert post(url, {"input": marked(key(), 40)}).json()["data"][0]["watermarked"]
            assert scrape(url)("wepa:detection_queue_depth") == 3
        eventually(lambda: scrape(url)("wepa:detection_queue_depth") == 0)
        before = cpu_seconds()
        time.sleep(4)
        assert cpu_seconds() - before < 3  # were the calls still running, it would be about 8
        assert (
            scrape(url)("wepa:detections_total", method="levenshtein", verdict="watermarked") == 0
        )


def test_the_limit_counts_keys_and_a_changed_key_file_is_followed(demo_model, tmp_path):
    """As Kubernetes does it: the file is reached through a link to a folder, and the link moves."""

    def mount(name, *keys):
        (tmp_path / name).mkdir()
        keyfile.create(tmp_path / name / "keys.json", *keys) if keys else (
            tmp_path / name / "keys.json"
        ).write_text("{")
        (tmp_path / "new").symlink_to(name)
        (tmp_path / "new").replace(tmp_path / "data")

    def match(seed, **options):
        return post(url, {"input": marked(key(seed), 40), **options}).json()["data"][0]

    mount("first", entry(0))
    key(7).save(tmp_path / "other.json")
    flags = ["--key-file", tmp_path / "data/keys.json", "--key-file", tmp_path / "other.json"]
    with server([WEPA, "detector", *flags, "--tokenizer", demo_model], tmp_path / "log") as url:
        assert [match(seed)["watermarked"] for seed in (0, 1, 7)] == [True, False, True]
        many = map(entry, range(100, 300))
        mount("second", replace(entry(1), name="acme"), replace(entry(0), revoked="today"), *many)
        eventually(lambda: match(1)["key_name"] == "acme")
        assert not match(0)["watermarked"]
        assert "is revoked" in match(0, keys=[key(0).id])["note"]
        long = {"input": [5] * 18_000}
        assert "name fewer keys" in post(url, long).json()["error"]["message"]
        assert post(url, long | {"keys": ["acme"]}).is_success

        mount("third")
        eventually(lambda: scrape(url)("wepa:key_file_error") == 1)
        assert match(1)["watermarked"]
        assert scrape(url)("wepa:info", key_id=key(1).id, backend="numba") == 1
        assert scrape(url)("wepa:info", key_id=key(0).id, backend="numba") is None
        mount("fourth", entry(2))
        eventually(lambda: scrape(url)("wepa:key_file_error") == 0)
    assert "Keeping the keys" in (tmp_path / "log").read_text()


def test_a_detector_runs_a_model_of_its_own(tiny_model, tmp_path):
    key().save(tmp_path / "keys.json")
    command = [WEPA, "detector", "--key-file", tmp_path / "keys.json", "--model", tiny_model]
    with server(command, tmp_path / "log") as url:
        (found,) = post(url, {"input": marked(key(), 40, pool=range(1, 500)), **PROMPTS[2]}).json()[
            "data"
        ]
        assert (found["watermarked"], found["used_model"]) == (True, True)

        texts = [marked(key(), 40, nonce, pool=range(1, 500)) for nonce in range(3)]
        prompts = [PROMPTS[0]["prompt"], None, "Terms and conditions"]

        def scores(body):
            return [each["log10_p_value"] for each in post(url, body).json()["data"]]

        pairs = zip(texts, prompts, strict=True)
        one_by_one = [scores({"input": text, "prompt": prompt})[0] for text, prompt in pairs]
        assert scores({"input": texts, "prompts": prompts}) == one_by_one
        assert one_by_one != pytest.approx(scores({"input": texts}), abs=1e-4)
        too_many = {"input": [[5] * (protocol.MAX_MODEL_TOKENS // 2 + 1)] * 2, "prompts": ["a"] * 2}
        notes = [each["note"] for each in post(url, too_many).json()["data"]]
        assert all("takes at most 32768 tokens" in note for note in notes)


def test_a_server_compiles_the_rare_kernels_before_its_first_call():
    """In a new process, where no kernel has been loaded yet."""
    program = """
from tests.marking import context_key, entry, entry_of
from wepa_kernels.cpu import chains, context_proposals, ring_proposals
from wepa_serve.service import answering, metrics, settings
pipeline = answering.Pipeline.of([entry(), entry_of(context_key())], None)
answering.DetectionService(pipeline, ["m"], settings.ServiceSettings(), metrics.DetectionMetrics())
for module in (chains, context_proposals, ring_proposals):
    print(any(getattr(each, "signatures", 0) for each in vars(module).values()))
"""
    ran = subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True)
    assert ran.stdout.split() == ["True"] * 3, ran.stderr
