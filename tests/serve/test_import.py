"""`wepa keys import`: keys of vLLM's own watermark."""

import io
import json
import sys
from pathlib import Path

import pytest

from tests.marking import FIXTURES, key, vllm_key
from wepa_vllm import Detector, Key, keyfile
from wepa_vllm.engine import environment

SECRET = 9_223_372_036_854_788_153
assert vllm_key(SECRET) == vllm_key()


@pytest.fixture
def run_import(wepa):
    def run(config, *flags):
        Path("config.json").write_text(config if isinstance(config, str) else json.dumps(config))
        return wepa("keys", "import", "k", "--vllm-config", "config.json", *flags)

    return run


@pytest.mark.parametrize(
    ("config", "shape"),
    [
        ({"key": SECRET}, {}),
        ({"key": str(SECRET), "deduplicate_contexts": "none", "enforce": True}, {}),
        ({"key_file": "secret", "key": None, "deduplicate_contexts": "all"}, {}),
        (
            {"key": SECRET, "algorithm": "dual_key_gumbel", "alpha": 1, "context_width": 40},
            {"algorithm": "dual_key_gumbel", "alpha": 1, "context_width": 40},
        ),
    ],
)
def test_a_file_is_made_for_the_key(run_import, config, shape):
    Path("secret").write_text(f"{SECRET}\r\n")
    status, output, _ = run_import(config)
    assert (status, Key.load("k").kind) == (0, "vllm")
    assert Key.load("k") == vllm_key(**shape)
    assert Path("k").stat().st_mode & 0o777 == 0o600
    assert str(SECRET) not in output + repr(Key.load("k"))


def test_the_configuration_may_come_through_a_pipe(wepa, monkeypatch):
    content = json.dumps({"key": SECRET}).encode("utf-16")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    assert wepa("keys", "import", "k", "--vllm-config", "-")[0] == 0
    assert Key.load("k") == vllm_key()


def test_it_joins_a_file_and_leaves_the_active_key_active(run_import, wepa):
    key().save("k")
    assert run_import({"key": SECRET}, "--name", "before")[0] == 0
    assert [(each.id, each.name) for each in Key.load_all("k")] == [
        (key().id, None),
        (vllm_key().id, "before"),
    ]
    assert "vllm, width 4" in wepa("keys", "list", "k")[1]
    assert "already has this key" in run_import({"key": SECRET, "alpha": 0.5})[2]
    keyfile.record_tokenizer("k", "tk-1")  # it was served by another server, with any tokenizer
    assert [each.tokenizers for each in keyfile.load("k")] == [("tk-1",), ()]


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        (f'{{"key": {SECRET}', "not a JSON object"),
        (f"{SECRET}", "not a JSON object"),
        ({}, "either key or key_file"),
        ({"key": SECRET, "key_file": "x"}, "either key or key_file"),
        ({"key": SECRET * 10}, "key must hold a whole number"),
        ({"key": -SECRET}, "key must hold a whole number"),
        ({"key": True}, "key must hold a whole number"),
        ({"key_file": str(SECRET)}, "key_file names cannot be read: No such file"),
        ({"key_file": "config.json", "alpha": 0.5}, "key_file must hold a whole number"),
        ({"key": 1, "context_width": SECRET}, "context_width must be"),
        ({"key": 1, "alpha": SECRET}, "alpha must be"),
        ({"key": 1, "algorithm": [SECRET]}, "algorithm must be"),
        ({"key": SECRET, "prf": "other"}, "prf must be philox"),
        ({"key": SECRET, "deduplicate_contexts": True}, "deduplicate_contexts must be"),
        ({"key": SECRET, "salt": 1}, '"salt", which vLLM'),
        ({str(SECRET): 1}, "a field, which vLLM"),
    ],
)
def test_a_bad_configuration_is_named_without_its_secret(run_import, config, cause):
    status, _, errors = run_import(config)
    assert (status, cause in errors, str(SECRET) in errors) == (2, True, False)
    assert not Path("k").exists()


@pytest.mark.parametrize("argument", [json.dumps({"key": SECRET}), str(SECRET)])
def test_a_secret_in_place_of_the_file_is_not_repeated(wepa, argument):
    status, _, errors = wepa("keys", "import", "k", "--vllm-config", argument)
    assert (status, "file" in errors, str(SECRET) in errors) == (2, True, False)


def test_it_never_marks_and_its_owner_can_move_to_a_key_that_does(wepa, monkeypatch):
    vllm_key().save("k")
    monkeypatch.setenv("WEPA_KEY_FILE", "k")
    with pytest.raises(ValueError, match="imported from vLLM's watermark, and only detects"):
        environment.keys()
    with pytest.raises(ValueError, match="must be ring or context"):
        Key.generate(kind="vllm")
    assert "choose a kind" in wepa("keys", "rotate", "k")[2]
    assert wepa("keys", "revoke", "k", vllm_key().id)[0] == 0
    assert wepa("keys", "rotate", "k", "--kind", "context")[0] == 0
    loaded = environment.keys()
    assert [each.marks for each in loaded] == [True, False]


def test_stored_imported_keys_and_their_texts_stay_detectable(demo_model):
    """A promise to users. Never regenerate these fixtures; add new ones beside them."""
    detector = Detector(Key.load_all(FIXTURES / "vllm-keys-v1.json"), demo_model)
    lines = (FIXTURES / "vllm-marked-v1.jsonl").read_text().splitlines()
    assert len(lines) == 2
    for record in map(json.loads, lines):
        for found in detector.detect([record["text"], record["token_ids"]]):
            assert found.key_id == record["key_id"]
            assert found.p_value < 1e-12
