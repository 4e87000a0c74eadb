"""Retiring and replacing a customer's key, and what a report says of many keys."""

import hashlib
import json
import os
import re
from dataclasses import replace

import pytest

from tests.marking import STORY, context_key
from tests.serve.command import records
from tests.serve.signing import claims_of, signing_key
from wepa_vllm import Key, keyfile, keyring
from wepa_vllm.key import entry_of

HOUSE = entry_of(context_key())
ACME = replace(entry_of(context_key(1)), name="acme")


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "keys").mkdir()
    keyfile.create(tmp_path / "keys/keys.json", HOUSE)
    keyfile.create(tmp_path / "keys/a.json", entry_of(context_key(2)), ACME)
    return tmp_path / "keys"


@pytest.fixture
def detect(wepa, folder, demo_model, tmp_path):
    def run(text, *flags):
        (tmp_path / "text.txt").write_text(text)
        where = "--key-file", folder, "--tokenizer", demo_model
        return records(wepa("detect", *where, "text.txt", "--json", *flags)[1])[0]

    yield run
    os.environ.pop("WEPA_SIGNING_KEY_FILE", None)


def test_a_retired_key_marks_no_more_and_its_text_is_still_found(wepa, folder, detect, writer):
    assert wepa("keys", "retire", folder, "acme")[0] == 0
    assert not keyring.find(keyring.load([folder]), "acme").is_in_use
    assert re.search(rf"{ACME.id} +retired", wepa("keys", "list", folder)[1])
    assert detect(writer(Key(ACME), 60))["key_name"] == "acme"


def test_the_active_key_cannot_be_retired(wepa, folder):
    status, _, errors = wepa("keys", "retire", folder, HOUSE.id)
    assert status == 2
    assert "rotate" in errors
    assert keyring.load([folder])[0].is_in_use


def test_a_replaced_key_hands_on_its_name_and_is_still_found_by_it(wepa, folder, detect, writer):
    assert wepa("keys", "rotate", folder, "--replace", "acme")[0] == 0
    keys = keyring.load([folder])
    new = keyring.find(keys, "acme")
    assert (keys[0].id, new.is_in_use) == (HOUSE.id, True)
    assert new.id != ACME.id
    for key in (ACME, new):
        found = detect(writer(Key(key), 60), "--key", "acme")
        assert (found["key_id"], found["key_name"]) == (key.id, "acme")
    # Release 0.2.0 reads only this field, and refuses a name that stands twice.
    entries = json.loads((folder / "a.json").read_text())["keys"]
    assert [each["id"] for each in entries if each.get("wepa_name") == "acme"] == [new.id]


def test_a_report_tells_neither_the_number_of_keys_nor_a_path(
    wepa, folder, detect, writer, demo_model, tmp_path
):
    keyfile.create(folder / "b.json", *(entry_of(context_key(seed)) for seed in range(3, 500)))
    signing_key(tmp_path / "signing.pem")
    flags = "--signing-key", tmp_path / "signing.pem", "--tokenizer", demo_model / "tokenizer.json"
    ids = "".join(sorted(f"{key.id}\n" for key in keyring.load([folder])))

    for text, matched in ((writer(Key(ACME), 60), [ACME.id]), (STORY, [])):
        report = detect(text, *flags)["report"]
        claims = claims_of(report)
        assert claims["settings"]["keys"] == matched
        assert claims["settings"]["keys_sha256"] == hashlib.sha256(ids.encode()).hexdigest()
        assert claims["settings"]["model"] == "demo-model"
        assert str(demo_model.parent) not in json.dumps(claims)
        assert len(report) < 3000
    (tmp_path / "report.jws").write_text(report)
    public = tmp_path / "signing.pub"
    status, output, _ = wepa("verify", "report.jws", "text.txt", "--public-key", public)
    assert status == 0
    assert "only this detector's own keys were tested" in output
