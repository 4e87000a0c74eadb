"""Evidence under a ring: the likelihood ratio, summed over all alignments of a text to its states.

`prior` says which alignments are likely, and sees only the key's shape. `scoring` sums over them,
with the `noise` of the real key. `levenshtein` is the paper's own test.
"""

from wepa_vllm.detection.evidence.interface import Kind
from wepa_vllm.detection.evidence.ring import reordering, scoring

# It has no `pool`: every text meets every state, so no rule could keep their noise apart.
KIND = Kind(
    scoring.score, scoring.cells_per_token, calibrated_tokens=512, reordering_share=reordering.SHARE
)
