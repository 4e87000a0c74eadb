"""Evidence under a key of vLLM's own watermark: the context keys' test, with another `Rule`."""

import numpy as np

from wepa_kernels.interface import DetectionKernels
from wepa_kernels.layout import HYPOTHESES, I64, U32, Flags
from wepa_vllm.automata.imported import Imported
from wepa_vllm.automata.shapes import VllmShape
from wepa_vllm.detection.evidence.context import scoring
from wepa_vllm.detection.evidence.context.kind import kind_for
from wepa_vllm.detection.evidence.imported import states
from wepa_vllm.detection.evidence.interface import Handicap

_LONGEST_OPENING = 16  # the work on a token grows with it


def _words(kernels: DetectionKernels, key: Imported, contexts: U32, racers: I64, _: Flags) -> U32:
    """One lane, with a hypothesis for each of vLLM's keys.

    vLLM's sampler drops the lowest 8 bits of each word. We keep them: they change no race but a
    tie, and without them the levels would not have the chances that keep p valid.
    """
    words = np.zeros((len(racers), 1, HYPOTHESES, racers.shape[1]), np.uint32)
    for hypothesis, philox_key in enumerate(key.philox_keys):
        words[:, 0, hypothesis] = kernels.vllm_noise.words(philox_key, contexts, racers)
    return words


def _opening(shape: VllmShape) -> int:
    return min(shape.context_width, _LONGEST_OPENING)


def _cells_per_token(shape: VllmShape) -> int:
    return 2 * scoring.CELLS_PER_LANE + 8 * shape.context_width


def _handicap(shape: VllmShape) -> Handicap:
    return Handicap(0, 0.7 if shape.has_two_keys else 1, each_in_a_pool=0.3)


RULE = scoring.Rule(states.of_text, states.hypothesis_chances, _opening, _words)
KIND = kind_for(RULE, _cells_per_token, _handicap)
