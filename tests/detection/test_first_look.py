"""The first look spares most unmarked texts the test, and never lowers a p-value."""

import numpy as np
import pytest

from tests.marking import PROSE, STORY, context_key, marked, written
from wepa_vllm import Detector
from wepa_vllm.detection.evidence import screening
from wepa_vllm.requests import SamplingRule

KEY = context_key()


@pytest.fixture(scope="module")
def both_ways(demo_model):
    """A function from texts to their p-values, with the first look and without it."""
    detector = Detector(KEY, demo_model, threads=1)

    def run(texts):
        alphas = screening.LOOKS_FIRST_UP_TO, screening.LOOKS_FIRST_UP_TO * 1.000001
        return [
            np.array([each.p_value for each in detector.detect(texts, alpha=a)]) for a in alphas
        ]

    return run


def test_it_drops_unmarked_texts_and_only_raises_p(both_ways):
    looked, full = both_ways([marked(context_key(1), 40, n, choices=3) for n in range(500)])
    assert ((looked == full) | (looked == 1)).all()
    assert (looked > full).sum() >= 5


def test_it_keeps_the_matches(both_ways):
    looked, full = both_ways([marked(KEY, 40, nonce, choices=3) for nonce in range(100)])
    assert 30 < (looked <= 1e-3).sum() == (full <= 1e-3).sum() < 100


class Kinds:
    """Ways to hide evidence from a rough look. Each gives a text that is about to match."""

    def __init__(self, tokenizer, seed):
        self.rng = np.random.default_rng(seed)
        self.human = tokenizer.encode(f"{STORY} {PROSE[:5000]}").ids
        self.signs = tokenizer.encode("1 + 2 = (3, 4); [5] {6} 7.8 * 9 / 0 " * 9).ids
        self.paragraph = tokenizer.encode("\n").ids * 2

    def cut(self, tokens, length):
        start = self.rng.integers(len(tokens) - length)
        return tokens[start : start + length]

    def with_choices(self, base, places, choices):
        """The sampler must follow `base`, but for a choice among some tokens at these places."""
        logits = np.full((len(base), max(*base, *choices) + 1), -np.inf)
        logits[range(len(base)), base] = 0
        logits[np.ix_(places, choices)] = 0
        return written(KEY, logits, self.rng.bytes(8), SamplingRule()).tolist()

    def quotes(self):
        answer = marked(KEY, 150, self.rng.integers(1000), choices=7)
        pieces = [(self.cut(answer, 13), self.cut(self.human, 50)) for _ in range(7)]
        return [token for pair in pieces for piece in pair for token in piece + self.paragraph]

    def a_few_rare_tokens(self):
        places = self.rng.choice(range(8, 40), 5, replace=False)
        return self.with_choices(self.cut(self.human, 40), places, range(2000, 2400))

    def choices_among_signs(self):
        return self.with_choices(self.signs[:60], range(8, 60, 3), sorted(set(self.signs)))

    def filled_in_templates(self):
        base = self.cut(self.human, 16)
        answers = (self.with_choices(base, [7, 11, 15], range(2000, 2400)) for _ in range(9))
        return [token for answer in answers for token in answer + self.paragraph]

    def after_much_human_text(self):
        return self.cut(self.human, 500) + marked(KEY, 22, self.rng.integers(1000), choices=10)


@pytest.mark.parametrize(
    "kind",
    [
        Kinds.quotes,
        Kinds.a_few_rare_tokens,
        Kinds.choices_among_signs,
        Kinds.filled_in_templates,
        Kinds.after_much_human_text,
    ],
)
def test_it_loses_no_strong_match(both_ways, tokenizer, kind):
    looked, full = both_ways([kind(Kinds(tokenizer, seed)) for seed in range(60)])
    is_strong = full < 1e-4
    assert 5 <= is_strong.sum() < 60
    assert (looked == full)[is_strong].all()
