"""The paper's test: rank the text's distance to the key among its distances to null keys."""

import math
from collections.abc import Sequence

import numpy as np

from wepa_kernels.layout import F64
from wepa_vllm.automata.base import Automaton, by_shape
from wepa_vllm.automata.ring import Ring
from wepa_vllm.detection.common.backend import Backend
from wepa_vllm.detection.common.control import Checkpoint
from wepa_vllm.detection.common.options import Options
from wepa_vllm.detection.common.result import Note
from wepa_vllm.detection.evidence import weights
from wepa_vllm.detection.evidence.scores import Distance, Evidence, Score
from wepa_vllm.detection.text.candidates import Candidate, TokenizedInput
from wepa_vllm.keyring import UnusableKey

_ENOUGH = 100  # null keys at least as close as the real one, after which p is clearly large
_FIRST_ROUND = 512
_ROUND_WORK = 2**29  # bounds the time between checkpoints
_TIE = 1e-5  # relative; a float32 near-tie counts against us
_TOO_FEW = Note(
    "too_few_null_keys", "with so few null keys, no text can reach this alpha; raise null_keys"
)


def tail_bound(z_score: float) -> float:
    """The one-sided Vysochanskij-Petunin bound, which assumes a unimodal null distribution."""
    if z_score >= 0:
        return 1.0
    spread = z_score**2 + 1
    return 4 / (9 * spread) if z_score**2 >= 5 / 3 else 4 / (3 * spread) - 1 / 3


def _rank(
    backend: Backend,
    rings: list[Ring],
    candidates: list[Candidate],
    null_keys: int,
    checkpoint: Checkpoint,
) -> tuple[Distance, Ring]:
    """Rank the closest of these keys, which have one shape, among null keys.

    Every key, real or null, is judged by its closest candidate, so these need no correction.
    """
    tokens = np.concatenate([candidate.tokens for candidate in candidates])
    offsets = np.cumsum([0, *(len(candidate.tokens) for candidate in candidates)])
    shape = rings[0].shape
    states = shape.states
    degree = shape.degree
    bits = shape.kernel_bits
    subkeys = np.stack([automaton.subkeys for automaton in rings])
    kernels = backend.kernels.levenshtein
    threads = backend.threads
    real = kernels.distances(tokens, offsets, subkeys, degree, bits, threads).min(axis=0)
    distance = float(real.min())
    automaton = rings[real.argmin()]

    # Repeatable, yet independent of the key's noise.
    seed = np.frombuffer(automaton.derive("null keys", tokens.astype("<i8").tobytes(), 8), "<u4")
    seeds = np.tile(seed.astype(np.uint32), (len(candidates), 1))
    nulls: F64 = np.empty(0)
    closer = np.empty(0, np.int64)
    at_once = max(64, _ROUND_WORK // (len(tokens) * states * degree))
    while len(nulls) < null_keys and len(closer) < _ENOUGH:
        checkpoint()
        size = min(at_once, max(_FIRST_ROUND, 3 * len(nulls)))
        more = range(len(nulls), min(null_keys, len(nulls) + size))
        found = kernels.null_distances(tokens, offsets, seeds, more, states, degree, bits, threads)
        nulls = np.concatenate([nulls, found.min(axis=0)])
        closer = np.flatnonzero(nulls <= distance + _TIE * (1 + abs(distance)))

    if len(closer) >= _ENOUGH:  # Besag and Clifford's sequential p-value
        p_value = _ENOUGH / (int(closer[_ENOUGH - 1]) + 1)
    else:
        p_value = (1 + len(closer)) / (null_keys + 1)
    spread = float(nulls.std(ddof=1)) if len(nulls) > 1 else 0.0
    z_score = (distance - float(nulls.mean())) / spread if spread > _TIE else 0.0
    return Distance(p_value, distance, z_score, tail_bound(z_score)), automaton


def score(
    item: TokenizedInput,
    keys: weights.KeysByTokenizer,
    backend: Backend,
    options: Options,
    checkpoint: Checkpoint,
) -> Evidence:
    """The evidence of an input: under each tokenizer, the score of the closest key."""
    pairs = weights.count_pairs(keys, item.tokenizers)
    scores = []
    for tokenizer in item.tokenizers:
        reading = item.under(tokenizer)
        if not (reading.testable and keys[tokenizer]):
            continue
        ranks = [
            _rank(backend, alike, reading.candidates, options.null_keys, checkpoint)
            for alike in by_shape(_rings(keys[tokenizer]))
        ]
        best, ring = min(ranks, key=lambda rank: (rank[0].p_value, rank[0].z_score))
        hypothesis = weights.of_closest_spelling(reading, ring.id, pairs)
        scores.append(Score(hypothesis, raw_log_p=math.log(best.p_value), distance=best))
    is_hopeless = scores and pairs / (options.null_keys + 1) > options.alpha
    return Evidence(item, "levenshtein", tuple(scores), (_TOO_FEW,) if is_hopeless else ())


def _rings(automata: Sequence[Automaton]) -> list[Ring]:
    """The keys, which must all be rings: leaving one out would pass its text for unmarked."""
    for automaton in automata:
        if not isinstance(automaton, Ring):
            raise UnusableKey(
                f"the levenshtein method fits only ring keys, and {automaton.id} is a "
                f"{automaton.shape.kind} key; use the likelihood method, or name the keys to test"
            )
    return [automaton for automaton in automata if isinstance(automaton, Ring)]


def work_per_token(automata: Sequence[Automaton], null_keys: int) -> int:
    return sum(
        alike[0].shape.states * alike[0].shape.degree * (null_keys + len(alike))
        for alike in by_shape(_rings(automata))
    )
