"""Evidence under a context key. There is nothing to align: a text shows its own states.

`states` reads them off the text, `prior` says what to expect in each, `compositions` where answers
may begin and end, and `claiming` which noise may be read. None of these sees a secret. `scoring`
multiplies the tokens' likelihood ratios under the real key, and `pooling` those of several texts.
They serve any automaton whose states follow from the text, given a `Rule`.
"""

import math
from dataclasses import replace

from wepa_kernels.interface import DetectionKernels
from wepa_kernels.layout import I64, U32, Flags
from wepa_vllm.automata.context import Context
from wepa_vllm.automata.shapes import ContextShape
from wepa_vllm.detection.evidence.context import first_look, prior, scoring, states
from wepa_vllm.detection.evidence.context.kind import kind_for
from wepa_vllm.detection.evidence.interface import Handicap
from wepa_vllm.requests import FRESH_START


def _words(
    kernels: DetectionKernels, key: Context, its_states: U32, racers: I64, offered: Flags
) -> U32:
    words = kernels.context_likelihood.context_words
    return words(key.siphash_key, key.shape.lanes, its_states, racers, offered)


def _cells_per_token(shape: ContextShape) -> int:
    return scoring.CELLS_PER_LANE * shape.lanes


def _handicap(shape: ContextShape) -> Handicap:
    return Handicap(math.log(shape.lanes), each_in_a_pool=math.log(shape.lanes) / 2)


RULE = scoring.Rule(states.of_text, prior.by_size, lambda _: FRESH_START, _words)
KIND = replace(kind_for(RULE, _cells_per_token, _handicap), first_look=first_look.rough_es)
