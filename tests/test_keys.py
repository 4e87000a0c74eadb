import hashlib
import json
import signal
import subprocess
import sys
import traceback
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from scripts.server import WEPA
from testbed.inputs import tokenize
from tests.marking import FIXTURES, automaton, context_key, key, scorer
from wepa_kernels.reference.noise import philox
from wepa_kernels.reference.siphash import siphash
from wepa_vllm import Detector, Key, keyfile
from wepa_vllm.detection.evidence.context.compositions import of_a_text


@pytest.fixture
def path(tmp_path):
    key(0, 300, 2, 7).save(tmp_path / "keys.json")
    return tmp_path / "keys.json"


def test_a_saved_key_is_private_and_loads_whole(path):
    assert path.stat().st_mode & 0o777 == 0o600
    assert Key.load(path) == key(0, 300, 2, 7)
    assert [file.name for file in path.parent.iterdir()] == ["keys.json"]


def test_a_key_file_is_never_overwritten(path):
    before = path.read_bytes()
    with pytest.raises(FileExistsError, match="never overwritten"):
        Key.generate().save(path)
    assert path.read_bytes() == before
    assert len(list(path.parent.iterdir())) == 1


def test_new_keys_differ_and_show_no_secret():
    first, second = Key.generate(), Key.generate()
    assert first.id != second.id
    assert repr(first) == "Key(states=4096, degree=1, bits=None)"


@pytest.mark.parametrize(
    "shape",
    [
        *({"states": value} for value in (0, 1, -4, 2**20, 64.0, "64", None)),
        *({"degree": value} for value in (0, 65, True)),
        *({"bits": value} for value in (0, 33, 1.5)),
        {"degree": 5, "states": 4},
    ],
)
def test_nonsense_parameters_are_named(shape):
    with pytest.raises(ValueError, match=next(iter(shape))):
        Key.generate(**shape)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda text: text[:-40], "not valid JSON"),
        (lambda text: "", "not valid JSON"),
        (lambda text: "[" * 100_000, "not JSON"),
        (lambda text: "[1]", "format"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "newer wepa-vllm"),
        (lambda text: text.replace("philox", "other"), "scheme"),
        (lambda text: text.replace('"states": 300', '"states": 301'), "altered"),
        (lambda text: text.replace('"states": 300', '"states": -1'), "states must be"),
        (lambda text: text.replace('"degree": 2,', ""), '"degree" is missing'),
        (lambda text: text.replace('"secret": "', '"secret": "z'), "hexadecimal"),
        (lambda text: text.replace('"active": "', '"active": "x'), "active"),
    ],
)
def test_a_damaged_file_names_the_cause_and_not_the_secret(path, damage, cause):
    path.write_text(damage(path.read_text()))
    with pytest.raises(ValueError, match=cause) as error:
        Key.load(path)
    assert str(path) in str(error.value)
    assert automaton().secret.hex()[:12] not in "".join(traceback.format_exception(error.value))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_key_file_survives_a_windows_editor(path, encoding):
    path.write_text(path.read_text(), encoding, newline="\r\n")
    assert Key.load(path) == key(0, 300, 2, 7)


def test_rotation_keeps_old_keys_shape_and_links(path):
    link = path.with_name("link")
    link.symlink_to(path)
    second = keyfile.rotate(link)
    third = keyfile.rotate(path, states=64, bits=None)
    assert [each.id for each in Key.load_all(link)] == [third.id, second.id, key(0, 300, 2, 7).id]
    third, second, _ = Key.load_all(link)
    assert (second.states, second.degree, second.bits) == (300, 2, 7)
    assert (third.states, third.degree, third.bits) == (64, 2, None)
    assert link.is_symlink()
    assert path.stat().st_mode & 0o777 == 0o600


def test_changes_keep_the_owners_own_fields(path):
    path.write_text(path.read_text().replace('"bits": 7', '"bits": 7, "tenant": "first"'))
    keyfile.rotate(path)
    keyfile.record_tokenizer(path, "tk-1")
    assert json.loads(path.read_text())["keys"][1]["tenant"] == "first"
    assert [each.tokenizers for each in keyfile.load(path)] == [("tk-1",)] * 2


def test_rotations_at_once_lose_nothing(path):
    def rotate(_):
        return subprocess.check_output([WEPA, "keys", "rotate", path], text=True).split()[1]

    with ThreadPoolExecutor(6) as pool:
        made = set(pool.map(rotate, range(6)))
    assert {each.id for each in Key.load_all(path)} == made | {key(0, 300, 2, 7).id}
    assert len(made) == 6


@pytest.mark.parametrize(
    ("dies_in", "keys_left"), [("os.fsync", 1), ("os.replace", 1), ("os.unlink", 2)]
)
def test_a_rotation_killed_halfway_loses_nothing(path, dies_in, keys_left):
    script = (
        "import os, sys, filelock; from wepa_vllm import keyfile;"
        f"{dies_in} = lambda *a, **k: os.kill(os.getpid(), 9); keyfile.rotate(sys.argv[1])"
    )
    assert subprocess.run([sys.executable, "-c", script, path]).returncode == -signal.SIGKILL
    assert len(Key.load_all(path)) == keys_left
    keyfile.rotate(path)
    assert Key.load_all(path)[-1] == key(0, 300, 2, 7)


def test_a_read_only_file_is_not_given_a_tokenizer(path):
    path.chmod(0o400)
    before = path.read_bytes()
    keyfile.record_tokenizer(path, "tk-1")
    assert path.read_bytes() == before


@pytest.mark.parametrize("method", ["likelihood", "levenshtein"])
def test_stored_keys_and_their_texts_stay_detectable(demo_model, method):
    """A promise to users. Never regenerate these fixtures; add new ones beside them."""
    detector = Detector(Key.load_all(FIXTURES / "keys-v1.json"), demo_model)
    records = [json.loads(line) for line in (FIXTURES / "marked-v1.jsonl").read_text().splitlines()]
    assert len(records) == 2
    for record in records:
        for found in detector.detect([record["text"], record["token_ids"]], method, 0.01, 300):
            assert found.key_id == record["key_id"]
            assert method == "levenshtein" or found.p_value < 1e-12


def test_a_context_key_is_made_saved_and_loaded(tmp_path):
    made = Key.generate(kind="context")
    made.save(tmp_path / "keys.json")
    loaded = Key.load(tmp_path / "keys.json")
    assert loaded == made != Key.generate(kind="context")
    assert (loaded.kind, loaded.states, Key.generate().kind) == ("context", None, "ring")
    assert repr(loaded) == "Key(kind='context', lanes=4, main_lane=True)"


def test_a_new_context_key_has_a_main_lane_unless_its_lanes_were_chosen(tmp_path):
    def successor(made):
        path = tmp_path / f"{made.id}.json"
        made.save(path)
        keyfile.rotate(path)
        entry = json.loads(path.read_text())["keys"][0]
        return entry["lanes"], entry["wepa_main_lane"]

    assert successor(Key.generate(kind="context")) == (4, True)
    assert successor(Key.generate(kind="context", lanes=4)) == (4, False)
    assert successor(context_key()) == (4, True)  # this and the next are as 0.2.0 made them
    assert successor(context_key(lanes=8)) == (8, False)
    assert Key.load_all(tmp_path / f"{context_key().id}.json")[1] == context_key()


@pytest.mark.parametrize(
    ("work", "cause"),
    [
        (lambda: Key.generate(4096, kind="context"), "a context key has no states"),
        (lambda: Key.generate(bits=None, kind="context"), "a context key has no bits"),
        (lambda: Key.generate(lanes=4), "a ring key has no lanes"),
        (lambda: Key.generate(kind="context", lanes=1), "lanes must be"),
        (lambda: Key.generate(kind="chain"), "must be ring or context"),
        (lambda: context_key().noise([0], [0]), "only a ring has numbered states"),
    ],
)
def test_what_fits_only_one_kind_is_refused_for_the_other(work, cause):
    with pytest.raises(ValueError, match=cause):
        work()


def test_one_file_holds_both_kinds_and_rotation_keeps_the_active_kind(path):
    keyfile.rotate(path, kind="context", lanes=8)
    keyfile.add(path, kind="ring")
    keyfile.revoke(path, keyfile.rotate(path))
    assert list(map(repr, Key.load_all(path))) == [
        *["Key(kind='context', lanes=8)"] * 2,
        "Key(states=4096, degree=1, bits=None)",
        "Key(kind='context', lanes=8)",
        "Key(states=300, degree=2, bits=7)",
    ]


def test_stored_context_keys_and_their_texts_stay_detectable(demo_model):
    """A promise to users. Never regenerate these fixtures; add new ones beside them."""
    detector = Detector(Key.load_all(FIXTURES / "context-keys-v1.json"), demo_model)
    lines = (FIXTURES / "context-marked-v1.jsonl").read_text().splitlines()
    assert len(lines) == 3
    for record in map(json.loads, lines):
        for found in detector.detect([record["text"], record["token_ids"]]):
            assert found.key_id == record["key_id"]
            assert found.p_value < 1e-12


def test_a_context_key_has_the_bits_that_the_manual_gives():
    """From `docs/formats.md` alone. The last number was recorded with the fixtures."""
    entry = json.loads((FIXTURES / "context-keys-v1.json").read_text())["keys"][-1]

    def derive(purpose, data, size):
        prefix = f"wepa-context-siphash24-philox4x32-10 {purpose}\0".encode()
        return hashlib.shake_256(prefix + bytes.fromhex(entry["secret"]) + data).digest(size)

    assert entry["id"] == "wk-" + derive("id", b"4", 8).hex()
    secret = np.frombuffer(derive("states", b"", 16), "<u4")
    k0, k1, c2, c3 = siphash(secret, [3, 0, 20, 10, 2**32 - 1, 2**32 - 1])
    word = philox((30 // 4, 0, c2, c3), (k0, k1))[30 % 4]

    stored = keyfile.load(FIXTURES / "context-keys-v1.json")[-1].automaton
    tokens = np.array([10, 20, 30])
    (expected,) = scorer(stored).priors(
        tokenize(tokens, None).sent, of_a_text(scorer(stored).lanes)
    )
    found = scorer(stored).words(0, expected)
    assert found[2, 3, 0, 0] == word == 0xEB10C180
