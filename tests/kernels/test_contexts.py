"""A context key's states and subkeys, and that drawing with them is exact."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

from tests.kernels.backends import FAST, kernels
from tests.marking import context_key
from wepa_kernels.cpu.contexts import fill
from wepa_kernels.cpu.sampling import sample
from wepa_kernels.layout import FRESH_LANE, NO_TOKEN, SECRET_FIELDS, History, marker_table
from wepa_kernels.reference import contexts as reference
from wepa_kernels.reference.siphash import siphash
from wepa_vllm.key import entry_of
from wepa_vllm.requests import FRESH_SHARE, FRESH_START, Occasion, SamplingRule, SubkeyTable
from wepa_vllm.selfcheck import contexts as selfcheck

KEY = entry_of(context_key()).automaton


def request(nonce=0):
    return SubkeyTable([KEY]).request(KEY, b"%d" % nonce, SamplingRule())


@pytest.mark.parametrize(
    ("key", "message", "from_openssl"),
    [
        (bytes(range(16)), bytes(range(24)), "2db479ae78bd50d8882a8a178a6132ad"),
        (b"\xff" * 16, b"\xff" * 24, "ecf377925c0889576bbe00d8d0ed3a2a"),
    ],
)
def test_siphash_is_the_standard_one(key, message, from_openssl):
    words = siphash(np.frombuffer(key, "<u4"), np.frombuffer(message, "<u4"))
    assert np.array(words, "<u4").tobytes().hex() == from_openssl


def test_a_state_has_the_shortest_context_that_is_new():
    none = NO_TOKEN
    answer = [1, 2, 1, 2, 1, 2, 1, 2]
    assert [reference.next_state(answer[:length]) for length in range(9)] == [
        [0, none, none, none, none],
        [0, 1, none, none, none],
        [0, 2, 1, none, none],
        [0, 1, 2, none, none],
        [0, 2, 1, 2, none],
        [0, 1, 2, 1, 2],
        [1, 2, 1, 2, 1],
        [1, 1, 2, 1, 2],
        [2, 2, 1, 2, 1],
    ]


def test_positions_have_fresh_noise_at_the_start_and_at_the_stated_share():
    def is_fresh(nonce, length):
        return reference.message(request(nonce), [5] * length, [])[0] == FRESH_LANE

    assert all(is_fresh(0, length) for length in range(FRESH_START))
    later = [is_fresh(nonce, FRESH_START + nonce % 9) for nonce in range(3000)]
    assert np.mean(later) == pytest.approx(FRESH_SHARE, rel=0.25)


def records(key, *occasions):
    table = SubkeyTable([key])
    return np.array([table.request(key, b"0", SamplingRule(), 50, each) for each in occasions])


def test_the_samples_of_a_request_take_each_lane_and_then_more_fresh_noise():
    samples = records(KEY, *map(Occasion, range(100)))
    assert samples[0]["lane"] == request()["lane"]
    assert sorted(samples["lane"][:4]) == [0, 1, 2, 3]
    assert samples["fresh_start"][[0, 3, 4, 8, 99]].tolist() == [6, 6, 10, 14, 14]
    assert len(set(samples["nonce_low"])) == 100


def test_a_late_sample_keeps_half_of_a_short_answer_for_the_mark():
    late = (Occasion(35, max_tokens) for max_tokens in (1, 16, 20, 32))
    assert records(KEY, *late)["fresh_start"].tolist() == [6, 8, 10, 14]


def test_only_a_key_with_a_main_lane_heeds_the_occasion():
    occasions = [
        Occasion(),
        Occasion(repeats=1),
        Occasion(sample=2, repeats=3),
        Occasion(reasons=True),  # the answer then takes the next lane
        Occasion(continued=3),
        Occasion(continued=30),
        Occasion(continued=30, repeats=4),
    ]
    assert (records(KEY, *occasions[:2], *occasions[3:]) == records(KEY, Occasion())).all()
    found = records(entry_of(context_key(main_lane=True)).automaton, *occasions)
    assert found["lane"].tolist() == [0, 1, 1, 3, 0, 0, 0]
    assert found["origin"].tolist() == [50, 50, 50, 50, 47, 20, 20]
    assert found["fresh_start"].tolist() == [8, 8, 12, 8, 8, 30, 34]


def test_the_first_end_of_reasoning_changes_the_lane_and_forgets_the_contexts():
    record = request()
    record["fresh_share"] = 0
    answer = [1, 2, 3, 4, 5, 6, 7, 8, 1, 3]
    lane, *state = reference.message(record, answer, [])
    after_reasoning = reference.message(record, [*answer, 7, 8, *answer][8:], [[7, 8]])
    assert after_reasoning == [(lane + 1) % 4, *state]


@pytest.mark.parametrize("backend", FAST)
@pytest.mark.parametrize("markers", [[[7, 8], [8, 6, 7]], [[1]], []], ids=str)
def test_back_ends_give_the_same_subkeys(backend, markers, monkeypatch):
    lengths = [*range(70), 511, 512, 513, 3000] if backend == "cpu" else [0, 7, 23, 30, 1030]
    case = selfcheck.case(lengths, seed=len(markers))
    case = replace(case, history=replace(case.history, markers=marker_table(markers)))
    case.requests["fresh_start"][::2] = 0
    case.requests["lanes"][2] = 0  # a ring
    case.slots[0] = -1
    case.positions[1] = 0  # still in the prompt
    monkeypatch.setattr(selfcheck, "backend_name", lambda _: backend.replace("cpu", "numba"))
    device = kernels("triton", "runtime").device() if backend == "triton" else "cpu"
    expected = case.subkeys(None)
    assert (case.subkeys(device) == expected).all()
    assert expected.any(axis=0)[::-1].tolist()[:10] == [0, 0, 1, 1, 1, 1, 0, 0, 0, 1]


@pytest.mark.parametrize("capacity", [40, 17, 0], ids="room for {}".format)
def test_triton_follows_an_output_from_step_to_step_and_forgets_it_with_its_request(capacity):
    device = kernels("triton", "runtime").device()
    case = selfcheck.case([30, 30], seed=1)
    requests, slots, positions, history = case.on_device(device)
    mirror = kernels("triton", "mirror").Mirror(2, capacity, device)
    mirror.tokens[:] = 7  # as sleep may leave it

    def agrees(steps_back):
        earlier = replace(case, positions=case.positions - steps_back)
        subkeys = torch.zeros((4, len(slots)), dtype=torch.int32, device=device)
        step = requests, slots, positions - steps_back, history
        kernels("triton", "contexts").fill(subkeys, *step, mirror)
        return (subkeys.cpu().numpy().view(np.uint32) == earlier.subkeys(None)).all()

    assert all(map(agrees, [30, 29, 26, 12, 0, 20, 0]))
    for tokens in (case.history.tokens, history.tokens):
        tokens[1] = tokens[0]  # a request that has not reasoned
    assert not agrees(0)
    mirror.reset(1)
    assert agrees(0)


@pytest.mark.parametrize("longest", [131_072, 2**20])
def test_the_mirror_has_a_bound_at_the_slots_of_an_h100(longest):
    mirror = kernels("triton", "mirror").Mirror(1024, longest, "meta")
    assert (mirror.tokens.shape, mirror.tokens.nbytes) == ((1024, 32_768), 128 * 2**20)


# A toy model that loops: it mostly says again what it said two tokens ago.
_LENGTH = 9
_STICKS = 0.75


def _chances(before):
    """[rows, 2] of the next token."""
    if before.shape[1] < 2:
        return np.full((len(before), 2), 0.5)
    return np.where(np.arange(2) == before[:, -2, None], _STICKS, 1 - _STICKS)


def _sequences(marker, remembered, count=12_000):
    """Each under a key of its own. The states are found from the `remembered` last tokens."""
    rng = np.random.default_rng(0)
    requests = np.array([request()] * count)
    for name in (*SECRET_FIELDS, "nonce_low"):
        requests[name] = rng.integers(2**32, size=count)
    requests["fresh_start"] = 0
    requests["lanes"] = 2
    requests["lane"] = rng.integers(2, size=count)
    rows = np.arange(count)
    subkeys = np.zeros((4, count), np.uint32)
    tokens = np.zeros((count, 1 + _LENGTH), np.int32)
    no_drafts = np.zeros(count, np.int32)
    history = History(tokens, no_drafts, no_drafts, marker_table([marker] if marker else []))
    for position in range(_LENGTH):
        logits = np.log(_chances(tokens[:, 1 : 1 + position])).astype(np.float32)
        requests["origin"] = max(0, position - remembered)
        fill(subkeys, requests, rows, 0 * rows + position, history)
        sample(logits, requests, rows, 0 * rows + position, subkeys)
        tokens[:, 1 + position] = logits.argmax(1)
    return tokens[:, 1:]


def _p_of_fit(sequences):
    every = np.array(list(itertools.product(range(2), repeat=_LENGTH)))
    steps = [_chances(every[:, :n])[range(len(every)), every[:, n]] for n in range(_LENGTH)]
    expected = np.prod(steps, axis=0) * len(sequences)
    counts = np.bincount(sequences @ 2 ** np.arange(_LENGTH)[::-1], minlength=len(every))
    is_rare = expected < 5
    pooled = [np.append(each[~is_rare], each[is_rare].sum()) for each in (counts, expected)]
    return stats.chisquare(*pooled).pvalue


@pytest.mark.parametrize("marker", [[], [1, 1]], ids=["plain", "with reasoning"])
def test_over_keys_whole_sequences_have_the_models_distribution(marker):
    assert _p_of_fit(_sequences(marker, remembered=_LENGTH)) > 0.01


def test_they_do_not_if_a_state_can_repeat():
    assert _p_of_fit(_sequences([], remembered=6)) < 1e-9
