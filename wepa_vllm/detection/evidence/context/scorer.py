"""What is particular to a context key: its states, its noise, and a rough E of a text."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from wepa_kernels import cpu
from wepa_kernels.layout import F32, F64, U32, ScreenedTexts
from wepa_vllm.automata.context import Context
from wepa_vllm.detection.common.backend import Backend
from wepa_vllm.detection.common.control import Control
from wepa_vllm.detection.evidence import screening
from wepa_vllm.detection.evidence.context import prior, states
from wepa_vllm.detection.evidence.context.compositions import Lanes
from wepa_vllm.detection.evidence.context.multiplying import (
    WORK_OF_PRIOR,
    WORK_PER_LANE,
    StateScorer,
)
from wepa_vllm.detection.evidence.context.states import States
from wepa_vllm.detection.evidence.interface import SearchCost
from wepa_vllm.detection.expectation import entropy
from wepa_vllm.detection.text.candidates import Candidate
from wepa_vllm.detection.text.traits import opens_line
from wepa_vllm.requests import fresh_start

_WORK_OF_SCREEN = 4  # in each lane of each key
_HASHES_AT_ONCE = 2**26  # bounds the time between checkpoints
# Under many keys, the screen skips this share of a text's tokens beyond so many.
_THINNED_SHARE = 0.5
_NEVER_THINNED = 256
_STRETCH = 32  # tokens
_LEAST_IN_A_POOL = 0.3  # nats that each text pays, even in a known lane


def _screened(texts: Sequence[Candidate]) -> ScreenedTexts:
    return ScreenedTexts(
        offsets=np.cumsum([0, *(len(text.tokens) for text in texts)]),
        tokens=np.concatenate([text.tokens for text in texts]),
        states=np.concatenate([cpu.screen.own_states(t.tokens, t.repeats.counts) for t in texts]),
        nats=np.concatenate([entropy.nats(text) for text in texts]),
        lines=np.concatenate([opens_line(text.traits) for text in texts]),
    )


def _thinned(texts: ScreenedTexts) -> ScreenedTexts:
    """The long texts less their most predictable tokens, which say least.

    Each stretch loses the same share. Else a passage in a language whose tokens are short, and so
    predictable one by one, would lose them all.
    """
    is_kept = np.ones(len(texts.tokens), bool)
    for start, end in pairwise(texts.offsets):
        share = _THINNED_SHARE * (1 - _NEVER_THINNED / max(end - start, _NEVER_THINNED))
        firsts = np.arange(start, end - _STRETCH + 1, _STRETCH)[:, None]
        by_nats = np.argsort(texts.nats[firsts + np.arange(_STRETCH)], kind="stable")
        is_kept[firsts + by_nats[:, : round(share * _STRETCH)]] = False
    kept = np.flatnonzero(is_kept)
    opens = np.diff(np.cumsum(texts.lines)[kept], prepend=0) > 0  # a line since the last kept one
    offsets = np.searchsorted(kept, texts.offsets)
    return ScreenedTexts(offsets, texts.tokens[kept], texts.states[kept], texts.nats[kept], opens)


def _as_one(texts: ScreenedTexts) -> ScreenedTexts:
    """The texts as the lines of one, less each token whose noise an earlier one has read."""
    lines = np.zeros_like(texts.lines)
    lines[texts.offsets[:-1]] = True
    read = np.column_stack([texts.states, texts.tokens.astype(np.uint32)])
    _, firsts = np.unique(cpu.claims.digests(read), return_index=True)
    kept = np.union1d(firsts, texts.offsets[:-1])
    return ScreenedTexts(
        np.array([0, len(kept)]),
        texts.tokens[kept],
        texts.states[kept],
        texts.nats[kept],
        lines[kept],
    )


class ContextScorer(StateScorer[Context]):
    screens = True

    def __init__(self, keys: Sequence[Context], backend: Backend) -> None:
        super().__init__(keys, backend)
        shape = keys[0].shape
        self.lanes = Lanes(shape.lanes, bool(shape.main_lane), fresh_start(shape))
        in_a_lane = WORK_PER_LANE * screening.kept_of(len(keys)) + _WORK_OF_SCREEN * len(keys)
        self.work_per_token = WORK_OF_PRIOR + in_a_lane * shape.lanes
        of_uses, by_use = self.lanes.uses()
        search = -math.log(of_uses @ by_use[:, 0])  # for the lane of a usual answer
        self.search_cost = SearchCost(search, nats_in_a_pool=max(search / 2, _LEAST_IN_A_POOL))
        # A rough E gives each lane the most weight that the test may give it.
        self._lane_weights = by_use.max(axis=0).astype(np.float32)
        self._secrets = np.array([key.siphash_key for key in keys])

    def states(self, text: Candidate) -> States:
        return states.of_text(text)

    def state_chances(self, states: States, edits: F32, seam_odds: F64) -> F32:
        return prior.by_size(states, edits, seam_odds)

    def words(self, number: int, expected: prior.Prior) -> U32:
        secret = self.keys[number].siphash_key
        return cpu.context_likelihood.context_words(
            secret, self.lanes.count, expected.states.words, expected.racers, expected.chain.offered
        )

    def rough_es(self, texts: Sequence[Candidate], control: Control, pooled: bool = False) -> F32:
        if not texts:
            return np.empty((0, len(self.keys)), np.float32)
        batch = _screened([text.passing_copy() for text in texts] if pooled else texts)
        batch = _thinned(batch) if len(self.keys) > screening.FEWEST_KEPT else batch
        batch = _as_one(batch) if pooled else batch
        at_once = max(1024, _HASHES_AT_ONCE // (len(batch.tokens) * self.lanes.count))
        parts = []
        for first in range(0, len(self.keys), at_once):
            control.checkpoint()
            secrets = self._secrets[first : first + at_once]
            parts.append(self.backend.rough_es(secrets, self._lane_weights, batch))
        return np.hstack(parts)
