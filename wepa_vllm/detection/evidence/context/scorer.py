"""What is particular to a context key: its states, its noise, and a first look at a text."""

import math
from collections.abc import Sequence

from wepa_kernels import cpu
from wepa_kernels.layout import F32, F64, U32
from wepa_vllm.automata.context import Context
from wepa_vllm.detection.common.backend import Backend
from wepa_vllm.detection.evidence.context import prior, states
from wepa_vllm.detection.evidence.context.compositions import Lanes
from wepa_vllm.detection.evidence.context.multiplying import WORK_PER_LANE, StateScorer
from wepa_vllm.detection.evidence.context.states import States
from wepa_vllm.detection.evidence.interface import SearchCost
from wepa_vllm.detection.expectation import entropy
from wepa_vllm.detection.text.candidates import Candidate
from wepa_vllm.detection.text.traits import opens_line
from wepa_vllm.requests import fresh_start

# A first look underrates the few rare tokens by which a shorter text can match, and the many
# answers that a text of more lines can hold. A longer text would mostly pass.
_LOOKED_AT_TOKENS = range(16, 1025)
_LOOKED_AT_LINES = 20
_LEAST_IN_A_POOL = 0.3  # nats that each text pays, even in a known lane


class ContextScorer(StateScorer[Context]):
    def __init__(self, keys: Sequence[Context], backend: Backend) -> None:
        super().__init__(keys, backend)
        shape = keys[0].shape
        self.lanes = Lanes(shape.lanes, bool(shape.main_lane), fresh_start(shape))
        self.work_per_token = WORK_PER_LANE * shape.lanes
        of_uses, by_use = self.lanes.uses()
        search = -math.log(of_uses @ by_use[:, 0])  # for the lane of a usual answer
        self.search_cost = SearchCost(search, nats_in_a_pool=max(search / 2, _LEAST_IN_A_POOL))
        # A first look gives each lane the most weight that the test may give it.
        self._lane_weights = by_use.max(axis=0)

    def states(self, text: Candidate) -> States:
        return states.of_text(text)

    def state_chances(self, states: States, edits: F32, seam_odds: F64) -> F32:
        return prior.by_size(states, edits, seam_odds)

    def words(self, number: int, expected: prior.Prior) -> U32:
        secret = self.keys[number].siphash_key
        return cpu.context_likelihood.context_words(
            secret, self.lanes.count, expected.states.words, expected.racers, expected.chain.offered
        )

    def first_look(self, candidate: Candidate) -> dict[str, float]:
        tokens = candidate.tokens
        lines = opens_line(candidate.traits)
        if candidate.view or len(tokens) not in _LOOKED_AT_TOKENS or lines.sum() > _LOOKED_AT_LINES:
            return {}
        nats = entropy.nats(candidate)
        counts = candidate.repeats.counts
        look = cpu.first_look.rough_e
        return {
            key.id: look(key.siphash_key, self._lane_weights, tokens, counts, nats, lines)
            for key in self.keys
        }
