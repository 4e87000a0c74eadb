"""Signed reports and verifiers: the command line, a detector, and its page."""

import base64
import contextlib
import hashlib
import json
import os
import re
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from email.message import EmailMessage
from functools import partial

import jwt
import pytest

from scripts.server import WEPA, free_port, http, process, server, wait_for
from tests.marking import FIXTURES, PROSE, STORY, entry, key, marked
from tests.paths import ROOT
from tests.serve import files
from tests.serve.command import records
from tests.serve.scraping import eventually, scrape
from tests.serve.signing import claims_of, signing_key
from wepa_serve.access import file as access
from wepa_vllm import __version__, keyfile

API_KEY = "test-api-key"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reports")
    keyfile.create(folder / "keys.json", entry(0), replace(entry(1), name="acme"))
    for name in ("new", "old"):
        signing_key(folder / f"{name}.pem")
    return folder


@pytest.fixture
def sign(wepa, flags, folder, tmp_path):
    def run(name, content, *more, signer="new", number=-1):
        (tmp_path / name).write_bytes(content)
        found = records(
            wepa(*flags, name, *more, "--json", "--signing-key", folder / f"{signer}.pem")[1]
        )
        (tmp_path / "report.jws").write_text(found[number]["report"] + "\n")
        return found[number]["report"]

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
    # The text's hash, the file's by itself and among `files`, and sha256sum's
    assert output.count(output.split()[-2]) == 4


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


def test_a_report_on_one_part_says_so_and_one_can_cover_all(wepa, sign, folder, writer):
    message = EmailMessage()
    message.set_content(STORY)
    message.add_attachment(writer(key(), 60), filename="essay.txt")

    def verified(*more, number):
        sign("a.eml", message.as_bytes(), *more, number=number)
        return wepa("verify", "report.jws", "a.eml", "--public-key", folder / "new.pub")[1]

    of_body = verified(number=0)
    assert "It covers one part of 2 in a.eml: its main text.\nNo watermark was found" in of_body
    assert "WARNING: The report says nothing of the file's other parts" in of_body
    assert "Marked: characters " in verified(number=1)
    of_all = verified("--pool", number=-1)
    assert "It covers 2 texts, taken together, from a.eml.\nSome of the texts carry" in of_all
    assert "WARNING" not in of_all


@pytest.mark.parametrize(
    ("more", "warning"),
    [
        ((), None),
        (("--alpha", 1e-99), "At the usual 0.001 this would be a match"),
        (("--method", "levenshtein", "--null-keys", 99), "chose the levenshtein test"),
    ],
)
def test_settings_that_weaken_a_verdict_are_warned_of(wepa, sign, folder, writer, more, warning):
    claims = claims_of(sign("a.txt", writer(key(), 40).encode(), *more))
    output = wepa("verify", "report.jws", "a.txt", "--public-key", folder / "new.pub")[1]
    assert (claims["technique"], claims["detector"]["version"]) == ("watermark", __version__)
    assert output.startswith("Verified: the signature is good, and the hash matches.")
    assert warning in output if warning else "WARNING" not in output
    assert warning or "does not show that each word is the model's" in output


def test_a_jwks_may_call_its_algorithm_ed25519_and_deep_json_is_refused(wepa, tmp_path):
    report, text, jwks = (FIXTURES / f"report-v1.{each}" for each in ("jws", "txt", "jwks.json"))
    (tmp_path / "jwks").write_text(jwks.read_text().replace("EdDSA", "Ed25519"))
    assert wepa("verify", report, text, "--public-key", "jwks")[0] == 0
    deep = b"[" * 100_000
    for content in (deep, base64.urlsafe_b64encode(deep) + b".e30.AA"):
        (tmp_path / "deep").write_bytes(content)
        status, output, _ = wepa("verify", "deep", text, "--public-key", "jwks")
        assert (status, output.startswith("NOT VERIFIED: it is n")) == (1, True)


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
    texts = [writer(key(0), 200), writer(key(1), 60), "Too short."]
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


def test_a_caller_cannot_get_a_weak_verdict_signed_without_a_warning(
    wepa, url, folder, writer, tmp_path
):
    def verified(text, **more):
        (tmp_path / "a.txt").write_text(text)
        (tmp_path / "answer.json").write_bytes(post(url, API_KEY, text, **more).content)
        return wepa("verify", "answer.json", "a.txt", "--public-key", folder / "new.pub")[1]

    human = (PROSE[start : start + 60] for start in range(0, 6000, 30))
    lucky = next(
        t for t in human if post(url, API_KEY, t, alpha=0.99).json()["data"][0]["watermarked"]
    )
    assert "WARNING: This match is weak. The caller chose alpha 0.99" in verified(lucky, alpha=0.99)
    assert "WARNING: The caller chose which keys" in verified(writer(key(0), 80), keys=["acme"])


def test_a_pool_over_http_is_signed_and_kept_from_those_who_get_verdicts(
    wepa, url, tokens, folder, writer, tmp_path
):
    texts = [writer(key(1), 60), PROSE[:400]]
    answer = post(url, tokens["expert"], texts, pool=True)
    assert (len(answer.json()["data"]), answer.json()["pooled"]["key_name"]) == (2, "acme")
    assert post(url, tokens["expert"], texts).json()["pooled"] is None
    (tmp_path / "answer.json").write_bytes(answer.content)
    for name, text in zip("ab", texts, strict=True):
        (tmp_path / name).write_text(text)
    assert wepa("verify", "answer.json", "b", "a", "--public-key", folder / "new.pub")[0] == 0
    assert wepa("verify", "answer.json", "a", "--public-key", folder / "new.pub")[0] == 1
    limited = post(url, tokens["reporter"], texts, pool=True).json()["pooled"]
    assert (limited["watermarked"], limited["p_value"]) == (True, None)
    assert not {"p_value", "doubted"} & set(claims_of(limited["report"])["result"])


def test_a_verifier_can_have_no_names_and_no_limit(wepa, url, folder, writer):
    path = folder / "access.json"
    flags = "--hide-key-names", "--rate", "none", "--detail", "full"
    token = wepa("access", "add", path, "regulator", *flags)[1].strip()
    eventually(lambda: post(url, token).is_success)
    answer = post(url, token, [writer(key(1), 60)] + ["A text."] * 999)
    assert (answer.json()["data"][0]["key_id"], post(url, token).status_code) == (key(1).id, 200)
    assert "acme" not in json.dumps(claims_of(answer.json()["data"][0]["report"])["result"])
    assert '"acme"' not in answer.text
    assert post(url, token, keys=["acme"]).status_code == 400
    assert re.search(r"regulator .* no limit .*names hidden", wepa("access", "list", path)[1])
    assert path.read_text().count("key_names") == 1  # release 0.1.0 reads entries without it


@contextlib.contextmanager
def begun(url, token, body, route="detect"):
    """A call that has sent one byte. Gives a function that sends more, and returns the status."""
    with socket.create_connection(("127.0.0.1", int(url.rpartition(":")[2])), 300) as connection:
        head = (
            f"POST /v1/watermark/{route} HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {token}\r\n"
        )
        connection.sendall(f"{head}Content-Length: {len(body)}\r\n\r\n".encode() + body[:1])

        def finish(rest=body[1:]):
            connection.sendall(rest)
            return int(connection.recv(4096).split()[1])

        yield finish


def test_access_is_checked_again_when_the_work_begins(url, folder):
    token = add(folder, "leaving")
    eventually(lambda: post(url, token).is_success)
    with begun(url, token, b'{"input": "A text."}') as finish:
        eventually(lambda: scrape(url)("wepa:detection_queue_depth") == 1)
        access.revoke(folder / "access.json", "leaving")
        eventually(lambda: post(url, token).status_code == 401)
        assert finish() == 401


def test_unfinished_bodies_fill_only_their_callers_queue_and_time_out(url, tokens, folder):
    token = add(folder, "stalling")
    eventually(lambda: post(url, token).is_success)
    with contextlib.ExitStack() as stack:
        calls = [stack.enter_context(begun(url, token, b"x" * 99, "page/read")) for _ in range(8)]
        eventually(lambda: scrape(url)("wepa:detection_queue_depth") == 8)
        assert [post(url, each).status_code for each in (token, API_KEY)] == [429, 200]
        assert {finish(b"") for finish in calls} == {408}
    assert post(url, token).is_success


def test_reading_files_counts_against_the_rate(url, folder):
    token = add(folder, "reader", texts_per_minute=2)
    headers = {"Authorization": f"Bearer {token}"}
    read = partial(
        http.post, f"{url}/v1/watermark/page/read", content=b"x" * 2**21, headers=headers
    )
    eventually(lambda: read().is_success)
    assert read().status_code == post(url, token).status_code == 429


def test_a_stalled_upload_does_not_hold_up_a_shutdown(demo_model, folder, tmp_path):
    port = free_port()
    url = f"http://127.0.0.1:{port}"
    command = [WEPA, "detector", "--key-file", folder / "keys.json", "--tokenizer", demo_model]
    with process([*command, "--port", port], tmp_path / "log") as child:
        wait_for(f"{url}/health", child, tmp_path / "log")
        with begun(url, "", b"x" * 99) as finish:
            eventually(lambda: scrape(url)("wepa:detection_queue_depth") == 1)
            child.terminate()
            assert finish(b"") == 503
        child.wait(60)
    assert "Traceback" not in (tmp_path / "log").read_text()
