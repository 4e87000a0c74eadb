"""Deciding on a request while the keys change. `serve/test_customers.py` has the real server."""

import asyncio
from dataclasses import replace
from types import SimpleNamespace

import pytest
from prometheus_client import REGISTRY, CollectorRegistry

from tests.marking import context_key
from wepa_serve.service.metrics import KeyFileMetrics
from wepa_serve.watching.following import KeyFollower
from wepa_vllm import keyfile
from wepa_vllm.engine import environment, worker_keys
from wepa_vllm.engine.served_keys import ServedKeys
from wepa_vllm.key import entry_of

pytestmark = pytest.mark.xdist_group("test_sampling")  # whose worker has imported vLLM already
OLD, NEW, OTHER = (entry_of(context_key(seed)) for seed in range(3))


def admission(*keys, **changes):
    from wepa_vllm.engine.admission import Admission
    from wepa_vllm.engine.policy import Policy

    policy = Policy(ServedKeys(keys), False, None, None, False, None, True)
    return Admission(replace(policy, **changes), passes=1, reasoning_ends=())


def key_for(admission, **settings):
    from vllm import SamplingParams

    return admission.decide(SamplingParams(**settings), "request")[1].key


def test_a_request_is_decided_once_and_by_its_own_engine():
    from vllm import SamplingParams

    first, second = admission(OLD), admission(OTHER)
    seen = []
    first.observer = SimpleNamespace(decided=seen.append)
    sent = SamplingParams()
    served, decision = first.decide(sent, "request")
    first.use_keys(ServedKeys([NEW]))
    assert first.decide(served, "request") == (served, decision)
    assert (seen, decision.key) == ([decision], OLD)
    assert first.decide(sent, "another")[1].key == NEW
    assert second.decide(served, "request")[1].key == OTHER


def test_a_key_can_be_required_and_a_header_is_never_ignored():
    strict = admission(OLD, NEW, requires_key=True, enforce=True)
    assert key_for(strict, extra_args={"wepa_key": NEW.id}) == NEW
    as_scoring = {"watermarking": False, "max_tokens": 1, "allowed_token_ids": [1, 2]}
    for settings in ({}, {"temperature": 0}, as_scoring):
        with pytest.raises(Exception, match="needs a key for each request"):
            key_for(strict, **settings)
    with pytest.raises(Exception, match="only `wepa serve` can read"):
        key_for(admission(OLD, key_header="X-Customer"))


def test_a_key_waits_until_it_is_in_the_workers_file_and_a_revocation_does_not(
    tmp_path, monkeypatch
):
    class Marker(set):
        __hash__ = object.__hash__
        has = set.__contains__

        def can_add(self, key):
            return True

        def add(self, keys):
            self.update(key.id for key in keys)

    class Model:
        admission = admission(OLD)
        keys = property(lambda self: self.admission.policy.keys)

        async def load_keys(self, ids):
            return worker_keys.Lacking(*map(set, worker_keys.load(None, ids)))

    def workers_have(*keys):
        keyfile.create(path := tmp_path / f"{len(keys)}.json", *keys)
        monkeypatch.setenv(environment.KEY_FILE, str(path))

    monkeypatch.setattr(worker_keys, "MARKERS", [Marker([OLD.id])])
    proved = []
    service = SimpleNamespace(use_keys=lambda keys: None)
    shown = KeyFileMetrics("numba", CollectorRegistry())
    follower = KeyFollower(Model(), service, SimpleNamespace(follow=proved.append), shown)

    workers_have(OLD)
    assert not asyncio.run(follower.adopt([NEW, OLD]))
    assert REGISTRY.get_sample_value("wepa:keys_waiting") == 1
    assert key_for(Model.admission) == OLD
    with pytest.raises(Exception, match="not yet reached all"):
        key_for(Model.admission, extra_args={"wepa_key": NEW.id})

    revoked = replace(OLD, revoked=keyfile.now())
    assert not asyncio.run(follower.adopt([NEW, revoked]))
    with pytest.raises(Exception, match="not yet reached all"):
        key_for(Model.admission)

    workers_have(NEW, OLD)
    assert asyncio.run(follower.adopt([NEW, revoked]))
    assert (key_for(Model.admission), proved) == (NEW, [NEW])


def test_a_folder_of_several_files_must_say_which_key_is_active(tmp_path, monkeypatch):
    monkeypatch.setenv(environment.KEY_FILE, str(tmp_path))
    keyfile.create(tmp_path / "a.json", OLD)
    assert environment.keys()[0].id == OLD.id
    keyfile.create(tmp_path / "b.json", OTHER)
    with pytest.raises(ValueError, match=r"needs a keys\.json"):
        environment.keys()
    keyfile.create(tmp_path / "keys.json", NEW)
    keys = environment.keys()
    assert [key.id for key in keys] == [NEW.id, OLD.id, OTHER.id]
