import json
import subprocess
import sys

import pytest

from scripts.server import WEPA
from tests.marking import PROSE, automaton, key, marked
from wepa_serve.cli import documents, main
from wepa_vllm import keyfile
from wepa_vllm.engine.launch import plugin_names


@pytest.fixture
def wepa(capsys, tmp_path, monkeypatch):
    """Runs the command in an empty folder; gives its status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        try:
            status = main(list(map(str, arguments)))
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def flags(demo_model, tmp_path_factory):
    key().save(path := tmp_path_factory.mktemp("key") / "keys.json")
    return "detect", "--key-file", path, "--tokenizer", demo_model


def records(output):
    return [json.loads(line) for line in output.splitlines()]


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


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("keygen k", "never overwritten"),
        ("keygen new --states 0", "states must be"),
        ("keygen no/such/folder", "no/such: No such file"),
        ("keys rotate missing", "No such file"),
        ("keys list", "no key file"),
        ("detect --key-file k", "give --tokenizer"),
        ("detect --key-file k --tokenizer nowhere", "cannot load tokenizer nowhere"),
        ("detect --key-file k --tokenizer k", "is not a tokenizer.json"),
        ("detect --key-file k --tokenizer k --alpha 2", "alpha"),
        ("detect --key-file k --tokenizer k --encoding x", "unknown encoding"),
        ("detector --key-file k --tokenizer k --api-key hunter2", "--api-key-file"),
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
    (tmp_path / "in/deep/c.txt").write_text(PROSE[:900])
    status, output, errors = wepa(*flags, "missing", "in")
    assert status == 1
    first, second = output.splitlines()
    assert first.startswith("in/a\\x1b[2J\\n.txt: watermarked (p = ")
    assert second.startswith("in/deep/c.txt: no watermark found")
    assert "missing: No such file" in errors
    assert "b.png: it is not plain text" in errors


def test_json_lines_carry_on_after_bad_records(wepa, flags, writer, tmp_path, monkeypatch):
    monkeypatch.setattr(documents, "MAX_CHARACTERS", 2000)
    bodies = [writer(key(), 40), 5, [-1], "x" * 5000, marked(key(), 30)]
    lines = [json.dumps({"body": body}) for body in bodies] + ["", "{oops", "{}"]
    (tmp_path / "in").write_text("\r\n".join(lines), "utf-8-sig")
    status, output, errors = wepa(*flags, "in", "--field", "body", "--json")
    assert [(found["source"], found["watermarked"]) for found in records(output)] == [
        ("in:1", True),
        ("in:5", True),
    ]
    assert [line.split()[1] for line in errors.splitlines()] == [
        "in:2:",
        "in:3:",
        "in:4:",
        "in:7:",
        "in:8:",
    ]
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
