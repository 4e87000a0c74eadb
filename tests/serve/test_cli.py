import json
import os
import subprocess
import sys

import numpy as np
import pytest

from scripts.server import WEPA, free_port
from tests.marking import PROSE, STORY, automaton, key, marked
from tests.serve.command import records
from wepa_serve.cli import check
from wepa_serve.reading.readers import json_lines
from wepa_vllm import keyfile
from wepa_vllm.engine.launch import plugin_names


def test_keygen_rotate_and_list(wepa, demo_model):
    assert (
        wepa("keygen", "k", "--states", 256, "--degree", 2, "--bits", 6, "--tokenizer", demo_model)[
            0
        ]
        == 0
    )
    assert wepa("keys", "rotate", "--key-file", "k", "--bits", "all")[0] == 0
    new, old = keyfile.load("k")
    rows = [line.split()[:5] for line in wepa("keys", "list", "k")[1].splitlines()[1:]]
    assert rows == [[new.id, "active", "256", "2", "all"], [old.id, "kept", "256", "2", "6"]]
    assert new.tokenizers == old.tokenizers != ()


def test_keygen_tells_of_the_choice_and_rotation_keeps_the_kind(wepa):
    assert "--kind context" in wepa("keygen", "ring")[1]
    assert len(wepa("keygen", "k", "--kind", "context")[1].splitlines()) == 1
    assert wepa("keys", "add", "k", "--kind", "ring", "--states", 64)[0] == 0
    assert wepa("keys", "rotate", "k", "--lanes", 8)[0] == 0
    rows = [line.split()[1:4] for line in wepa("keys", "list", "k")[1].splitlines()[1:]]
    assert rows == [["active", "context,", "8"], ["kept", "64", "1"], ["kept", "context,", "main"]]


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("keygen k", "never overwritten"),
        ("keygen new --states 0", "states must be"),
        ("keygen new --kind context --degree 2", "a context key has no degree"),
        ("keys add k --lanes 8", "a ring key has no lanes"),
        ("keys rotate k --kind other", "must be ring or context"),
        ("keygen no/such/folder", "no/such: No such file"),
        ("keys rotate missing", "No such file"),
        ("keys list", "no key file"),
        ("detect --key-file k", "give --tokenizer"),
        ("detect --key-file k --tokenizer nowhere", "cannot load tokenizer nowhere"),
        ("detect --key-file k --tokenizer k", "is not a tokenizer.json"),
        ("detect --key-file k --tokenizer k --alpha 2", "alpha"),
        ("detect --key-file k --tokenizer k --encoding x", "unknown encoding"),
        ("detector --key-file k --tokenizer k --api-key hunter2", "--api-key-file"),
        ("detect --key-file k --tokenizer k --key hunter2", "no key has that id or name"),
        ("keys revoke k nobody", "no key has that id or name"),
        ("keys add k --name wk-1", "cannot begin with wk-"),
        ("serve model", "no key file"),
    ],
)
def test_mistakes_are_named_without_secrets(wepa, command, cause):
    key().save("k")
    status, _, errors = wepa(*command.split())
    assert status == 2
    assert cause in errors
    assert "hunter2" not in errors
    assert automaton().secret.hex() not in errors


def test_folders_with_bad_files_and_hostile_names(wepa, flags, writer, tmp_path):
    (tmp_path / "in/deep").mkdir(parents=True)
    (tmp_path / "in/a\x1b[2J\n.txt").write_text(writer(key(), 40))
    (tmp_path / "in/b.png").write_bytes(b"\x89PNG\0\0\0\rIHDR")
    (tmp_path / "in/.hidden").write_text("passed over")
    (tmp_path / "in/deep/c.txt").write_text(STORY)
    status, output, errors = wepa(*flags, "missing", "in")
    assert status == 1
    first, second = output.splitlines()
    assert first.startswith("in/a\\x1b[2J\\n.txt: watermarked (p = ")
    assert second.startswith("in/deep/c.txt: no watermark found")
    assert "missing: No such file" in errors
    assert "b.png: it is not plain text" in errors


def test_json_lines_carry_on_after_bad_records(wepa, flags, writer, tmp_path, monkeypatch):
    monkeypatch.setattr(json_lines, "MAX_CHARACTERS", 2000)
    bodies = [writer(key(), 40), 5, [-1], "x" * 5000, marked(key(), 30)]
    lines = [json.dumps({"body": body}) for body in bodies] + [
        "",
        "{oops",
        json.dumps({"other": PROSE[:200]}),
        "{}",
    ]
    (tmp_path / "in").write_text("\r\n".join(lines), "utf-8-sig")
    status, output, errors = wepa(*flags, "in", "--field", "body", "--json")
    assert [(found["source"], found["watermarked"]) for found in records(output)] == [
        ("in:1", True),
        ("in:5", True),
    ]
    assert [line.split()[1] for line in errors.splitlines()[:-1]] == [
        "in:2:",
        "in:3:",
        "in:4:",
        "in:7:",
        "in:8:",
    ]
    assert errors.splitlines()[-1].startswith(
        "2 tested, 2 found, 5 unreadable. Chance alone would give up to 0.002"
    )
    assert status == 1


def test_encodings_give_one_result(wepa, flags, writer, tmp_path):
    text = "Café, \u201cnaïve\u201d\r\n" + writer(key(), 40)
    encodings = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
    for encoding in encodings:
        (tmp_path / encoding).write_bytes(text.encode(encoding))
    found = records(wepa(*flags, *encodings, "--json")[1])
    assert len(found) == len(encodings)
    assert {(each["p_value"], each["spans"][-1]["end"]) for each in found} == {
        (found[0]["p_value"], len(text))
    }
    assert "Windows-1252" in found[-1]["note"]


def test_standard_input_needs_neither_vllm_nor_torch(flags, writer):
    command = [sys.executable, "-X", "importtime", WEPA, *flags, "--json"]
    result = subprocess.run(command, input=writer(key(), 40), capture_output=True, text=True)
    assert json.loads(result.stdout)["watermarked"]
    imported = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "tokenizers" in imported
    assert not imported & {"vllm", "torch", "transformers", "triton", "fastapi"}


def test_serve_keeps_the_users_other_plugins_on(monkeypatch):
    assert {"wepa", "lora_filesystem_resolver"} <= set(plugin_names())
    monkeypatch.setenv("VLLM_PLUGINS", "theirs")
    assert plugin_names() == ["theirs", "wepa"]


def test_named_keys_from_adding_to_revoking(wepa, demo_model, writer, tmp_path):
    key().save("k")
    document = json.loads((tmp_path / "k").read_text())
    own = {"name": ["theirs"], "revoked": True, "wepa_name": 7}  # which mean nothing to us
    document["keys"][0] |= own
    (tmp_path / "k").write_text(json.dumps(document))
    assert wepa("keys", "add", "k", "--name", "Acme Ltd")[0] == 0
    assert "already has" in wepa("keys", "add", "k", "--name", "Acme Ltd")[2]
    active, tenant = keyfile.load("k")
    assert (active.id, active.name, active.revoked, tenant.name) == (
        key().id,
        None,
        None,
        "Acme Ltd",
    )
    assert own.items() <= json.loads((tmp_path / "k").read_text())["keys"][1].items()
    (tmp_path / "text").write_text(writer(tenant.automaton, 40))

    def detect(*flags):
        return wepa("detect", "text", "--key-file", "k", "--tokenizer", demo_model, *flags)[1]

    assert f'key {tenant.id} "Acme Ltd"' in detect()
    # It takes more text to say that a mark is missing than to find one.
    (tmp_path / "text").write_text(writer(tenant.automaton, 200))
    assert "no watermark" in detect("--key", active.id)
    assert wepa("keys", "revoke", "k", "Acme Ltd")[0] == 0
    assert "no watermark" in detect()
    assert f"key {tenant.id} is revoked" in detect("--key", "Acme Ltd")
    assert tenant.automaton.secret.hex() in (tmp_path / "k").read_text()

    assert wepa("keys", "name", "k", active.id, "first")[0] == 0
    assert "It was the active key" in wepa("keys", "revoke", "--key-file", "k", "first")[1]
    rows = wepa("keys", "list", "k")[1].splitlines()[1:]
    assert [(row.split()[1], row.split()[-1]) for row in rows] == [
        ("active", "-"),
        ("revoked", "Ltd"),
        ("revoked", "first"),
    ]


def test_key_files_are_merged(wepa, flags, writer, tmp_path):
    key(1).save("second")
    (tmp_path / "text").write_text(writer(key(0), 60) + writer(key(1), 80))
    (found,) = records(wepa(*flags, "--key-file", "second", "text", "--json")[1])
    assert [span["key_id"] for span in found["spans"]] == [key(0).id, key(1).id]


def test_a_remote_model_that_is_down_leaves_the_text_alone(wepa, flags, writer, tmp_path):
    (tmp_path / "text").write_text(writer(key(), 40))
    status, output, errors = wepa(*flags, "text", "--model-url", f"http://127.0.0.1:{free_port()}")
    assert (status, "watermarked" in output) == (0, True)
    assert "cannot be reached" in output
    assert "the text alone is tested" in errors
    status, _, errors = wepa(*flags, "text", "--model-url", "http://me:hunter2@127.0.0.1:1")
    assert (status, "hunter2" in errors) == (2, False)


def test_check_passes_and_prints_versions():
    """`test_stand_in_gpu.py` runs it on the Triton kernels."""
    env = os.environ | {"TRITON_INTERPRET": "0"}
    command = [WEPA, "check", "--device", "cpu", "--json"]
    ran = subprocess.run(command, env=env, text=True, capture_output=True, check=True)
    assert ran.stderr.count("\nok ") >= 10
    report = json.loads(ran.stdout)
    assert (report["passed"], "numba" in report["machine"]) == (True, True)
    late = report["checks"][-1]
    assert min(late["ms"], late["vllm_ms"]) > 0
    assert "32,000 tokens" in late["name"]


def test_check_catches_broken_kernels(wepa, monkeypatch):
    from wepa_kernels.cpu import race, sampling

    def greedy(logits, *_):
        logits[logits < logits.max(axis=1, keepdims=True)] = -np.inf

    monkeypatch.setenv("TRITON_INTERPRET", "0")
    monkeypatch.setattr(check, "_REAL", check._Sizes((3000,), 1, 256, 2, 12, 64, (9, 40), 2))
    monkeypatch.setattr(sampling, "sample", greedy)
    exponentials = race.exponentials
    monkeypatch.setattr(race, "exponentials", lambda *given: exponentials(*given) * 1.001)
    status, output, _ = wepa("check", "--device", "cpu")
    failed = [line[6:].split(":")[0] for line in output.splitlines() if line.startswith("FAIL")]
    assert (status, failed) == (
        1,
        ["sampling, 3,000 tokens", "sampled distribution", "detection, exponentials"],
    )


def test_a_repeated_tokenizer_adds_one(wepa, flags, tiny_model, demo_model, writer, tmp_path):
    (tmp_path / "a.txt").write_text(writer(key(), 60))
    assert f"tokenizer {demo_model}" in wepa(*flags, "--tokenizer", tiny_model, "a.txt")[1]
