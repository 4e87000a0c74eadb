"""Texts to fit on: marked answers that were edited and handled, and labelled with the truth."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from difflib import SequenceMatcher
from itertools import pairwise

import numpy as np

from fitting.answers import Answer
from testbed.inputs import tokenize
from wepa_kernels.layout import I64
from wepa_serve.measuring import handling
from wepa_serve.measuring.edits import edit, sentences, words
from wepa_vllm.detection.evidence.ring.prior import Regime
from wepa_vllm.detection.text.candidates import Candidate
from wepa_vllm.detection.text.tokenizer import TextTokenizer

MADE, FOREIGN = -1, -2  # the origin of a token that an edit made, or that a new sentence holds
Random = np.random.Generator
_SHORT_LENGTHS = range(15, 111)  # tokens
_REFORMATTED = [
    handling.rendered,
    handling.LOSSY["on one line"],
    lambda text, rng: " ".join(handling.rendered(text, rng).split()),
    handling.LOSSY["lower case"],
    lambda text, rng: handling.from_pdf(handling.rendered(text, rng), rng),
]


@dataclass(frozen=True)
class Example:
    answer: Answer
    candidate: Candidate  # as the detector gets it
    origins: I64  # [tokens] the index in the answer, or MADE or FOREIGN
    regime: Regime
    is_shuffled: bool = False
    is_moved: bool = False  # by `moved`
    is_cold: bool = False  # more predictable than the detector can see

    @property
    def advances(self) -> I64:
        """[tokens] generated tokens passed since the last; 0 for an inserted one.

        Each gap between two surviving tokens is explained with as many substitutions as fit.
        """
        if self.is_shuffled:
            return np.ones(len(self.origins), np.int64)
        own = np.flatnonzero(self.origins != FOREIGN)
        origins, advances = self.origins[own], np.ones(len(own), np.int64)
        for left, right in pairwise(np.flatnonzero(origins >= 0)):
            surplus = (right - left) - (origins[right] - origins[left])
            if surplus > 0:
                advances[right - surplus : right] = 0
            else:  # what was dropped stood before the first token that changed
                advances[left + 1] -= surplus
        result = np.zeros(len(self.origins), np.int64)
        result[own] = advances
        return result


def _matched(before: Sequence[int], after: I64, sources: Sequence[int]) -> I64:
    origins = np.full(len(after), MADE)
    for old, new, size in SequenceMatcher(
        None, before, after.tolist(), False
    ).get_matching_blocks():
        origins[new : new + size] = sources[old : old + size]
    return origins


class Editor:
    """New tokens, words and sentences come from other answers, so that they look like language."""

    def __init__(self, tokenizer: TextTokenizer, answers: list[Answer]) -> None:
        self._tokenizer = tokenizer
        texts = [tokenizer.decode(answer.tokens.tolist()) for answer in answers]
        self._tokens = [int(token) for answer in answers for token in answer.tokens]
        self._words = [" " + word for text in texts for word in text.split()]
        self._sentences = [" " + part.strip() for text in texts for part in sentences(text)[:-1]]

    def _of_text(self, answer: Answer, regime: Regime, change: Callable[[str], str]) -> Example:
        tokens = answer.tokens.tolist()
        candidate = tokenize(change(self._tokenizer.decode(tokens)), self._tokenizer).likeliest
        origins = _matched(tokens, candidate.tokens, range(len(tokens)))
        return Example(answer, candidate, origins, regime)

    def untouched(self, answer: Answer) -> Example:
        return self._of_text(
            answer, Regime.HOT if answer.temperature >= 1 else Regime.UNTOUCHED, str
        )

    def words(self, answer: Answer, regime: Regime, rate: float, rng: Random) -> Example:
        return self._of_text(
            answer, regime, lambda text: "".join(edit(words(text), rate, self._words, rng)[0])
        )

    def tokens(self, answer: Answer, regime: Regime, rate: float, rng: Random) -> Example:
        """Some texts stay token ids."""
        natural = regime is Regime.UNFAMILIAR
        pool = self._tokens if natural else range(self._tokenizer.vocabulary)
        edited, sources = edit(answer.tokens.tolist(), rate, pool, rng)
        item = edited if rng.random() < 0.3 else self._tokenizer.decode(edited)
        candidate = tokenize(item, self._tokenizer).sent
        return Example(answer, candidate, _matched(edited, candidate.tokens, sources), regime)

    def reformatted(self, answer: Answer, kind: int, rng: Random) -> Example:
        form = _REFORMATTED[kind % len(_REFORMATTED)]
        return self._of_text(answer, Regime.REFORMATTED, lambda text: form(text, rng) or text)

    def sentences(self, answer: Answer, rng: Random) -> Example:
        tokens = answer.tokens.tolist()
        parts = sentences(self._tokenizer.decode(tokens))
        edited, sources = edit(parts, 0.25, self._sentences, rng)
        candidate = tokenize("".join(edited), self._tokenizer).sent
        assert candidate.offsets is not None
        ends = np.cumsum([len(part) for part in edited])
        own = np.array(sources)[np.searchsorted(ends, candidate.offsets()[:, 0], "right")] >= 0
        origins = np.full(len(own), FOREIGN)
        origins[own] = _matched(tokens, candidate.tokens[own], range(len(tokens)))
        return Example(answer, candidate, origins, Regime.SENTENCE_EDITS)

    def shuffled(self, answer: Answer, rng: Random) -> Example:
        """What the search for an order sees. Each sentence is taken to follow the one before."""
        tokens, parts = (
            answer.tokens.tolist(),
            sentences(self._tokenizer.decode(answer.tokens.tolist())),
        )
        order = rng.permutation(len(parts))
        pieces = [" " + parts[index].strip() for index in order]
        candidate = tokenize("".join(pieces), self._tokenizer).sent
        assert candidate.offsets is not None
        piece = np.searchsorted(
            np.cumsum(list(map(len, pieces))), candidate.offsets()[:, 0], "right"
        )
        in_order = np.argsort(order[piece], kind="stable")
        origins = np.empty(len(in_order), np.int64)
        origins[in_order] = _matched(tokens, candidate.tokens[in_order], range(len(tokens)))
        return Example(answer, candidate, origins, Regime.SENTENCE_EDITS, is_shuffled=True)

    def excerpt(self, answer: Answer, rng: Random) -> Example:
        """The later part of an answer."""
        first = rng.integers(len(answer.tokens) // 4, len(answer.tokens) * 2 // 3)
        tokens = answer.tokens[first:].tolist()
        candidate = tokenize(self._tokenizer.decode(tokens), self._tokenizer).sent
        origins = _matched(tokens, candidate.tokens, range(first, len(answer.tokens)))
        return Example(answer, candidate, origins, Regime.SENTENCE_EDITS)

    def with_random_ids(self, answer: Answer, rate: float, rng: Random) -> Example:
        """For models unlike those of the fit: ids that mean nothing, each drawn from a few."""
        size = len(answer.tokens)
        pool = range(int(self._tokenizer.vocabulary ** rng.uniform(0.7, 1)))
        chance = np.exp(-rng.uniform(0.5, 4) * rng.gamma(8, 1 / 8, size))
        answer = replace(answer, tokens=rng.integers(len(pool), size=size), probs=chance)
        edited, sources = edit(answer.tokens.tolist(), rate, pool, rng)
        candidate = tokenize(edited, self._tokenizer).sent
        regime = Regime.UNFAMILIAR if rate else Regime.HOT
        return Example(answer, candidate, np.array(sources), regime)


def examples(
    editor: Editor, answers: list[Answer], copy: int, with_model: bool
) -> Iterator[Example]:
    """Each answer untouched and in a few other forms; other copies get other edits."""
    for number, answer in enumerate(answers):
        rng, turn = np.random.default_rng([copy, number]), number + copy
        yield editor.untouched(answer)
        if answer.temperature >= 1:
            if turn % 2:
                yield editor.words(answer, Regime.HOT, 0.1, rng)
            yield editor.tokens(answer, Regime.HOT_EDITED, rng.uniform(0.2, 0.6), rng)
            heavy = editor.words if turn % 2 else editor.tokens
            yield heavy(answer, Regime.UNFAMILIAR, rng.uniform(0.2, 0.5), rng)
            if not with_model:
                for rate in (0, rng.uniform(0.1, 0.5)):
                    yield editor.with_random_ids(answer, rate, rng)
            continue
        light = editor.words if turn % 4 else editor.tokens
        yield light(answer, Regime.LIGHT_EDITS, rng.uniform(0.04, 0.13), rng)
        yield editor.words(answer, Regime.HEAVY_EDITS, rng.uniform(0.15, 0.3), rng)
        yield editor.reformatted(answer, turn, rng)
        if turn % 2:
            yield editor.sentences(answer, rng)
    for number, answer in enumerate(answers):
        if answer.temperature < 1:
            rng = np.random.default_rng([copy, number, 1])
            yield editor.shuffled(answer, rng) if with_model else editor.reformatted(answer, 1, rng)


def moved(editor: Editor, answers: list[Answer], copy: int) -> Iterator[Example]:
    """Half of the answers as excerpts, and the others with their sentences reordered."""
    for number, answer in enumerate(answers):
        rng = np.random.default_rng([copy, number, 2])
        if answer.temperature < 1:
            move = editor.excerpt if (number + copy) % 2 else editor.shuffled
            yield replace(move(answer, rng), is_moved=True)


def edited(editor: Editor, answers: list[Answer], copy: int) -> Iterator[Example]:
    """Each answer with some of its words edited."""
    for number, answer in enumerate(answers):
        rng = np.random.default_rng([copy, number])
        if (number + copy) % 3 < 2:
            yield editor.words(answer, Regime.LIGHT_EDITS, rng.uniform(0.04, 0.13), rng)
        else:
            yield editor.words(answer, Regime.HEAVY_EDITS, rng.uniform(0.15, 0.3), rng)


def beginnings(whole: Iterable[Example], copy: int) -> Iterator[Example]:
    """Each example cut short, as a post is. A model is causal, so its view is only cut too."""
    rng = np.random.default_rng([copy, 3])
    for example in whole:
        part = slice(0, rng.choice(_SHORT_LENGTHS))
        yield replace(
            example, candidate=example.candidate.part(part), origins=example.origins[part]
        )
