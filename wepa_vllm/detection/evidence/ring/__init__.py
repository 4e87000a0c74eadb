"""Evidence under a ring: the likelihood ratio, summed over all alignments of a text to its states.

`prior` says which alignments are likely, and sees only the key's shape. `scoring` sums over them,
with the `noise` of the real key. `levenshtein` is the paper's own test.
"""

import math

from wepa_vllm.automata.shapes import RingShape
from wepa_vllm.detection.evidence.interface import Handicap, Kind
from wepa_vllm.detection.evidence.ring import reordering, scoring

_ENOUGH_BITS = 6
_WON_BACK = 4.0  # nats, by calibration and since a ring's mark has no opening and no fresh noise


def _handicap(shape: RingShape) -> Handicap:
    of_bits = min(1, (shape.bits or _ENOUGH_BITS) / _ENOUGH_BITS)
    return Handicap(max(0, math.log(shape.states) - _WON_BACK), of_bits / math.sqrt(shape.degree))


# It has no `pool`: every text meets every state, so no rule could keep their noise apart.
KIND = Kind(
    scoring.score,
    scoring.cells_per_token,
    calibrated_tokens=512,
    handicap=_handicap,
    reordering_share=reordering.SHARE,
)
