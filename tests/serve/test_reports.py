"""Signed reports and verifiers: the command line, a detector, and its page."""

import base64
import hashlib
import json
import os
import re
import subprocess
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import jwt
import pytest

from scripts.server import WEPA, http, server
from tests.marking import FIXTURES, PROSE, entry, key, marked
from tests.paths import ROOT
from tests.serve import files
from tests.serve.browser import check_in_browser, settled
from tests.serve.command import records
from tests.serve.scraping import eventually, scrape
from tests.serve.signing import signing_key
from wepa_serve.access import file as access
from wepa_vllm import keyfile

API_KEY = "test-api-key"


def claims_of(report):
    return jwt.decode(report, options={"verify_signature": False})


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reports")
    keyfile.create(folder / "keys.json", entry(0), replace(entry(1), name="acme"))
    for name in ("new", "old"):
        signing_key(folder / f"{name}.pem")
    return folder


@pytest.fixture
def sign(wepa, flags, folder, tmp_path):
    def run(name, content, signer="new"):
        (tmp_path / name).write_bytes(content)
        found = records(wepa(*flags, name, "--json", "--signing-key", folder / f"{signer}.pem")[1])
        (tmp_path / "report.jws").write_text(found[-1]["report"] + "\n")
        return found[-1]["report"]

    yield run
    os.environ.pop("WEPA_SIGNING_KEY_FILE", None)


def test_a_report_verifies_and_any_change_shows(wepa, sign, folder, writer, tmp_path):
    text = "Caf\u00e9\r\n" + writer(key(), 60)
    report = sign("a.txt", text.encode())
    claims = claims_of(report)
    assert claims["input"]["sha256"] == hashlib.sha256(text.encode()).hexdigest()
    assert (claims["result"]["key_id"], claims["settings"]["alpha"]) == (key().id, 1e-3)
    assert text[10:30] not in json.dumps(claims)

    def verify(report="report.jws", text="a.txt", signer="new"):
        return wepa("verify", report, text, "--public-key", folder / f"{signer}.pub")[:2]

    status, output = verify()
    assert (status, "outcome: watermarked" in output) == (0, True)
    (tmp_path / "b.txt").write_bytes(text.encode() + b"\n")
    header, _, signature = report.split(".")
    claims["result"]["outcome"] = "not_found"
    altered = base64.urlsafe_b64encode(json.dumps(claims).encode()).decode().rstrip("=")
    (tmp_path / "altered").write_text(f"{header}.{altered}.{signature}")
    (tmp_path / "unsigned").write_text(jwt.encode(claims, None, "none"))
    (tmp_path / "junk").write_bytes(b"\xff\x00")
    failures = [
        verify(text="b.txt"),
        verify(signer="old"),
        *map(verify, ["altered", "unsigned", "junk"]),
    ]
    assert all(status == 1 and "outcome" not in output for status, output in failures)
    assert "last line end" in failures[0][1]


def test_the_manuals_steps_verify_it_with_openssl_alone(sign, folder, writer, tmp_path):
    sign("essay.txt", writer(key(), 60).encode())
    (tmp_path / "signing.pub").write_bytes((folder / "new.pub").read_bytes())
    manual = (ROOT / "docs/reports.md").read_text()
    (steps,) = re.findall(r"```console\n(IFS.*?)```", manual, re.S)
    output = subprocess.check_output(["bash", "-ec", steps], text=True)
    assert "Signature Verified Successfully" in output
    assert output.count(output.split()[-2]) == 3  # the text's hash, the file's, and sha256sum's


def test_a_report_names_its_file_and_its_part(wepa, sign, folder, writer, tmp_path):
    ids = marked(key(), 40)
    report = sign("a.jsonl", files.lines([{"text": PROSE[:300]}, {"text": ids}]))
    assert claims_of(report)["input"]["part"] == ":2"
    (tmp_path / "ids").write_text(json.dumps(ids, indent=1))
    for name in ("a.jsonl", "ids"):
        assert wepa("verify", "report.jws", name, "--public-key", folder / "new.pub")[0] == 0


def test_a_stored_report_stays_verifiable(wepa):
    paths = [FIXTURES / f"report-v1.{suffix}" for suffix in ("jws", "txt", "jwks.json")]
    status, output, _ = wepa("verify", *paths[:2], "--public-key", paths[2])
    assert (status, "outcome: watermarked" in output) == (0, True)


def test_a_wrong_signing_key_is_named_and_not_shown(wepa, flags, folder, monkeypatch):
    monkeypatch.setenv("WEPA_SIGNING_KEY_FILE", "")
    status, _, errors = wepa(*flags, "--signing-key", folder / "keys.json")
    assert (status, "openssl genpkey" in errors) == (2, True)
    assert entry().automaton.secret.hex() not in errors


def add(folder, name, **terms):
    usual = {"keys": None, "detail": "full", "texts_per_minute": 6000}
    return access.add(folder / "access.json", name=name, **usual | terms)


@pytest.fixture(scope="module")
def tokens(folder):
    return {
        "expert": add(folder, "expert"),
        "reporter": add(folder, "reporter", keys=["acme"], detail="verdict"),
        "slow": add(folder, "slow", texts_per_minute=2),
    }


@pytest.fixture(scope="module")
def url(demo_model, folder, tokens):
    command = [WEPA, "detector", "--key-file", folder / "keys.json", "--tokenizer", demo_model]
    command += ["--signing-key", folder / "new.pem", "--earlier-public-key", folder / "old.pub"]
    command += ["--access-file", folder / "access.json", "--detector-name", "Acme Ltd"]
    with server(
        command, folder / "log", {"WEPA_API_KEY": API_KEY, "WEPA_DETECT_QUEUE": "2"}
    ) as url:
        yield url


def post(url, token, text="A text.", **more):
    headers = {"Authorization": f"Bearer {token}"}
    return http.post(f"{url}/v1/watermark/detect", json={"input": text, **more}, headers=headers)


def test_old_reports_outlive_a_change_of_signing_key(wepa, sign, url, tmp_path):
    sign("a.txt", PROSE[:300].encode(), signer="old")
    (tmp_path / "jwks").write_bytes(http.get(f"{url}/.well-known/jwks.json").content)
    (tmp_path / "answer.json").write_bytes(post(url, API_KEY, PROSE[:300]).content)
    for report in ("report.jws", "answer.json"):
        assert wepa("verify", report, "a.txt", "--public-key", "jwks")[0] == 0


def test_each_verifier_has_its_own_keys_and_detail(url, tokens, writer, folder):
    texts = [writer(key(0), 60), writer(key(1), 60), "Too short."]
    full, limited = (
        post(url, tokens[name], texts).json()["data"] for name in ("expert", "reporter")
    )
    assert [each["outcome"] for each in full] == ["watermarked", "watermarked", "too_little_text"]
    assert [each["outcome"] for each in limited] == ["not_found", "watermarked", "too_little_text"]
    assert claims_of(full[1]["report"])["result"]["p_value"] == full[1]["p_value"] < 1e-6
    hidden = claims_of(limited[1]["report"])
    assert (limited[1]["p_value"], hidden["detector"]["name"]) == (None, "Acme Ltd")
    assert not {"p_value", "log10_p_value", "spans", "undone"} & set(hidden["result"])
    assert key(0).id not in json.dumps(hidden)
    for more in ({"keys": [key(0).id]}, {"alpha": 0.5}):
        assert post(url, tokens["reporter"], **more).status_code == 400

    assert scrape(url)("wepa:verifier_texts_total", verifier="reporter") == 3
    shown = (folder / "log").read_text() + (folder / "access.json").read_text()
    assert "Verifier reporter tested 3 texts" in shown
    assert not any(secret in shown for secret in (*tokens.values(), texts[0][:20]))


def test_one_verifier_cannot_use_up_anothers_turn(url, tokens, folder):
    answers = [post(url, tokens["slow"]) for _ in range(3)]
    assert [each.status_code for each in answers] == [200, 200, 429]
    assert 1 < int(answers[-1].headers["Retry-After"]) <= 30

    greedy = add(folder, "greedy")
    eventually(lambda: post(url, greedy).is_success)
    with ThreadPoolExecutor(12) as pool:
        flood = [pool.submit(post, url, greedy, list(range(12_000))) for _ in range(12)]
        eventually(lambda: scrape(url)("wepa:verifier_refusals_total", verifier="greedy"))
        assert all(post(url, token).is_success for token in (tokens["expert"], API_KEY))
    assert {each.result().status_code for each in flood} == {200, 429}


def test_access_follows_the_file(wepa, url, tokens, folder):
    path = folder / "access.json"
    token = wepa("access", "add", path, "court", "--expires", "2999-01-01", "--rate", 999)[
        1
    ].strip()
    brief = add(folder, "brief", expires=datetime.now(UTC) + timedelta(seconds=5))
    eventually(lambda: post(url, token).is_success)
    assert "has access already" in wepa("access", "add", path, "court")[2]
    wepa("access", "revoke", path, "court")
    eventually(lambda: "revoked" in post(url, token).text)
    eventually(lambda: "expired" in post(url, brief).text)
    assert re.search(r"court +revoked +verdict +999 +2999-01-01", wepa("access", "list", path)[1])

    whole = path.read_text()
    newcomer = {"name": "new", "token_sha256": access.hashed("new"), "detail": "full"}
    document = json.loads(whole)
    document["verifiers"].append(newcomer | {"texts_per_minute": 9, "kesy": ["acme"]})
    path.write_text(json.dumps(document))
    eventually(lambda: scrape(url)("wepa:access_file_error") == 1)
    assert [post(url, each).status_code for each in ("new", "x", tokens["expert"])] == [
        401,
        401,
        200,
    ]
    path.write_text(whole)
    eventually(lambda: scrape(url)("wepa:access_file_error") == 0)


def test_the_page_saves_a_signed_report_and_verifies_it(
    wepa, url, tokens, folder, writer, tmp_path
):
    text = writer(key(1), 60)
    with check_in_browser(url, 360) as check:
        page = check(text, tokens["reporter"])
        for button, name in (("#save", "report.jws"), ("#save-text", "text.txt")):
            with page.expect_download() as download:
                page.click(button)
            download.value.save_as(tmp_path / name)
        assert wepa("verify", "report.jws", "text.txt", "--public-key", folder / "new.pub")[0] == 0

        page.click("#verifying summary")
        for pasted, verdict in ((text, "Verified report: watermark found"), ("x", "not verified")):
            page.fill("#text", pasted)
            page.set_input_files("#signed", tmp_path / "report.jws")
            assert verdict in settled(page).inner_text("#verdict")
