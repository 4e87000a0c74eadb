from itertools import pairwise

import numpy as np
import pytest

from tests.marking import context_key, marked
from wepa_kernels import interface
from wepa_kernels.cpu import screen
from wepa_kernels.layout import ScreenedTexts
from wepa_kernels.reference import contexts
from wepa_vllm.detection.text.repeats import Repeats
from wepa_vllm.key import entry_of

SECRETS = np.array([entry_of(context_key(n)).automaton.siphash_key for n in range(300)])
EVEN = np.full(4, 0.25, np.float32)


def screened(*texts):
    texts = list(map(np.array, texts))
    tokens = np.concatenate(texts)
    return ScreenedTexts(
        offsets=np.cumsum([0, *map(len, texts)]),
        tokens=tokens,
        states=np.vstack([screen.own_states(each, Repeats.of(each).counts) for each in texts]),
        nats=np.random.default_rng(0).exponential(0.05, len(tokens)).astype(np.float32),
        lines=np.arange(len(tokens)) % 7 == 6,
    )


@pytest.mark.parametrize("different", [1, 2, 5, 1000])
def test_its_states_are_the_samplers(different):
    tokens = np.random.default_rng(0).integers(different, size=150).tolist()
    assert screened(tokens).states.tolist() == [contexts.next_state(tokens[:n]) for n in range(150)]


@pytest.mark.parametrize("kernels", [interface.cpu, interface.triton])
@pytest.mark.parametrize("lanes", [[0.95, 0.25, 0.25, 0.25], [0.5, 0.3, 0.2]], ids=len)
def test_it_agrees_with_the_reference(kernels, lanes):
    texts = screened([3, 2**31 - 1] * 4, marked(context_key(1), 12))
    arguments = SECRETS[:3], np.array(lanes, np.float32), texts
    expected = interface.reference().screen.rough_es(*arguments)
    assert kernels().screen.rough_es(*arguments) == pytest.approx(expected, rel=1e-3)


def test_keys_in_vectors_and_threads_give_what_each_gives_alone():
    texts = screened(np.random.default_rng(0).integers(9, size=200))
    alone = [screen.rough_es(each[None], EVEN, texts).item() for each in SECRETS]
    assert screen.rough_es(SECRETS, EVEN, texts, threads=2)[0] == pytest.approx(alone, rel=1e-3)


def test_texts_in_a_batch_give_what_each_gives_alone():
    """Two nearly equal texts share hashes, one has few states, and some span two stretches."""
    rng = np.random.default_rng(0)
    first = rng.integers(40_000, size=2048).tolist()
    texts = first, [5, *first[1:]], rng.integers(9, size=4000), marked(context_key(1), 300), [7]
    together = screened(*texts)
    found = screen.rough_es(SECRETS[:20], EVEN, together)
    for of_text, (start, end) in zip(found, pairwise(together.offsets), strict=True):
        columns = together.tokens, together.states, together.nats, together.lines
        alone = ScreenedTexts(np.array([0, end - start]), *(each[start:end] for each in columns))
        assert screen.rough_es(SECRETS[:20], EVEN, alone)[0] == pytest.approx(of_text, rel=1e-5)


def test_a_long_text_agrees_with_the_reference():
    """Its mark lies across the end of a stretch, and its many states contend for slots."""
    human = np.random.default_rng(0).integers(40_000, size=4066).tolist()
    arguments = SECRETS[1:2], EVEN, screened(human + marked(context_key(1), 60))
    expected = interface.reference().screen.rough_es(*arguments)
    assert 1e3 < expected.item() < 1e19
    assert screen.rough_es(*arguments) == pytest.approx(expected, rel=1e-3)


def test_it_picks_the_key_of_a_passage_after_much_other_text_and_does_not_overflow():
    human = np.random.default_rng(0).integers(40_000, size=5000).tolist()
    texts = screened(human + marked(context_key(7), 40), marked(context_key(200), 600))
    found = screen.rough_es(SECRETS, EVEN, texts)
    assert found.argmax(axis=1).tolist() == [7, 200]
    assert np.isfinite(found).all()
