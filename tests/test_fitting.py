"""A small run of `python -m fitting`, whose weights then serve the detector."""

import json
from itertools import count

import numpy as np
import pytest

from fitting.__main__ import main
from fitting.entropy import SIZES
from tests.marking import PROSE, context_key, key, marked
from wepa_vllm import Detector
from wepa_vllm.detection.expectation import entropy, network

KINDS = {"ring": key(), "context": context_key()}


def write_data(folder):
    """One round of the mix of tasks, beyond those that are reported on."""
    words = PROSE.split()
    texts = (" ".join(words[start : start + 6]) + f" {start}" for start in count())
    files = {
        "chat": [{} for _ in range(130)],
        "news": [{} for _ in range(30)],
        "tasks": [{"task": kind} for kind in ("French", "code", "maths") for _ in range(40)],
    }
    folder.mkdir()
    for name, records in files.items():
        lines = (json.dumps(record | {"text": next(texts)}) + "\n" for record in records)
        (folder / f"{name}.jsonl").write_text("".join(lines))


def fit(model, folder):
    data = folder.parent / "data"
    if not data.exists():
        write_data(data)
    flags = ["--data", data, "--model", model, "--large-model", model, "--out", folder]
    flags += ["--cache", folder.parent / "cache", "--answers", folder.parent / "answers"]
    main([*map(str, flags), "--prompts", "3", "--tasks", "4", "--steps", "30"])
    paths = {kind: f"evidence/{kind}/weights.json" for kind in KINDS}
    paths["entropy"] = "expectation/entropy.json"
    return {name: json.loads((folder / path).read_text()) for name, path in paths.items()}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fits")


@pytest.fixture(scope="module")
def fitted(tiny_model, folder):
    return fit(tiny_model, folder / "first")


def test_a_second_run_gives_the_same_weights(fitted, tiny_model, folder):
    assert fit(tiny_model, folder / "second") == fitted


@pytest.mark.parametrize("kind", KINDS)
def test_the_weights_are_shaped_as_those_that_ship_and_find_the_mark(fitted, kind, monkeypatch):
    def shapes(stored):
        return [np.shape(array) for layer in stored["layers"] for array in layer]

    for name, with_model in (("text", False), ("model", True)):
        shipped = network.stored(f"wepa_vllm.detection.evidence.{kind}", with_model)
        assert fitted[kind][name]["features"] == shipped["features"]
        assert shapes(fitted[kind][name]) == shapes(shipped)

    text = marked(KINDS[kind], 60, pool=range(500))
    (as_shipped,) = Detector(KINDS[kind]).detect([text])
    monkeypatch.setattr(network, "stored", lambda *_: fitted[kind]["text"])
    monkeypatch.setattr(network, "network", network.network.__wrapped__)
    (refitted,) = Detector(KINDS[kind]).detect([text])
    assert as_shipped.p_value != refitted.p_value < 1e-9


def test_the_factors_of_entropy_are_shaped_as_those_that_ship(fitted):
    for factors in (*fitted["entropy"].values(), *entropy.stored().values()):
        assert {name: len(each) for name, each in factors.items()} == SIZES
