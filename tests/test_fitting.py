"""A small run of `python -m fitting`, whose weights then serve the detector."""

import json

import numpy as np
import pytest

from fitting.__main__ import main
from tests.marking import context_key, key, marked
from wepa_vllm import Detector
from wepa_vllm.detection.expectation import network

KINDS = {"ring": key(), "context": context_key()}


def fit(model, folder, steps):
    flags = ["--model", model, "--cache", folder.parent / "cache", "--out", folder]
    main([*map(str, flags), "--prompts", "3", "--steps", str(steps)])
    return {kind: json.loads((folder / kind / "weights.json").read_text()) for kind in KINDS}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fits")


@pytest.fixture(scope="module")
def fitted(tiny_model, folder):
    return fit(tiny_model, folder / "first", 30)


def test_a_second_run_gives_the_same_weights(fitted, tiny_model, folder):
    assert fit(tiny_model, folder / "second", 30) == fitted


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
