"""Evidence under a context key. There is nothing to align: a text shows its own states.

`states` reads them off the text and `prior` says what to expect in each; neither sees a secret.
`scoring` multiplies the tokens' likelihood ratios under the real key. It serves any automaton
whose states follow from the text, given a `Rule`.
"""

from functools import partial

from wepa_kernels.interface import DetectionKernels
from wepa_kernels.layout import I64, U32
from wepa_vllm.automata.context import Context
from wepa_vllm.automata.shapes import ContextShape
from wepa_vllm.detection.evidence.context import prior, scoring, states
from wepa_vllm.detection.evidence.interface import Kind


def _words(kernels: DetectionKernels, key: Context, its_states: U32, racers: I64) -> U32:
    return kernels.context_likelihood.context_words(
        key.siphash_key, key.shape.lanes, its_states, racers
    )


def _cells_per_token(shape: ContextShape) -> int:
    return scoring.CELLS_PER_LANE * shape.lanes


RULE = scoring.Rule(states.of_text, prior.own_or_longer, _words)
KIND = Kind(partial(scoring.score, RULE), _cells_per_token)
