"""What is particular to vLLM's watermark: one lane, and a state for each of its one or two keys."""

from collections.abc import Sequence

import numpy as np

from wepa_kernels import cpu
from wepa_kernels.layout import F32, F64, GUESSES, U32
from wepa_vllm.automata.imported import Imported
from wepa_vllm.detection.common.backend import Backend
from wepa_vllm.detection.evidence.context.compositions import Lanes
from wepa_vllm.detection.evidence.context.multiplying import (
    WORK_OF_PRIOR,
    WORK_PER_LANE,
    StateScorer,
)
from wepa_vllm.detection.evidence.context.prior import Prior
from wepa_vllm.detection.evidence.context.states import States
from wepa_vllm.detection.evidence.imported import states as vllm_states
from wepa_vllm.detection.evidence.interface import SearchCost
from wepa_vllm.detection.text.candidates import Candidate

_LONGEST_OPENING = 16  # the work on a token grows with it


class VllmScorer(StateScorer[Imported]):
    def __init__(self, keys: Sequence[Imported], backend: Backend) -> None:
        super().__init__(keys, backend)
        self.shape = shape = keys[0].shape
        self.lanes = Lanes(1, has_main=False, opening=min(shape.context_width, _LONGEST_OPENING))
        self.work_per_token = WORK_OF_PRIOR + len(keys) * (
            2 * WORK_PER_LANE + 8 * shape.context_width
        )
        efficiency = 0.7 if shape.has_two_keys else 1
        self.search_cost = SearchCost(0, efficiency, nats_in_a_pool=0.3)

    def states(self, text: Candidate) -> States:
        return vllm_states.of_text(self.shape, text)

    def state_chances(self, states: States, edits: F32, seam_odds: F64) -> F32:
        return vllm_states.by_key(self.shape, states, edits, seam_odds)

    def words(self, number: int, expected: Prior) -> U32:
        """The noise, with all 32 bits of each word.

        vLLM's sampler drops the lowest 8. They change no race but a tie, and without them the
        levels would not have the chances that keep p valid.
        """
        racers = expected.racers
        words = np.zeros((len(racers), 1, GUESSES, racers.shape[1]), np.uint32)
        for cell, philox_key in enumerate(self.keys[number].philox_keys):
            words[:, 0, cell] = cpu.vllm_noise.words(philox_key, expected.states.words, racers)
        return words
