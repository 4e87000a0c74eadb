"""The states of vLLM's watermark, and the chance that each marked its token. No secret enters.

A token's guesses are its context under each of vLLM's one or two keys. vLLM leaves a token
unmarked if its context came before in the answer, or with deduplication off gives it the same noise
again. Either way it counts only if it may lie in a later answer, and if its noise is unclaimed.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from wepa_kernels import cpu
from wepa_kernels.layout import (
    F32,
    F64,
    GUESSES,
    JOINED,
    LONGEST_CONTEXT,
    NO_TOKEN,
    ONE_ANSWER,
    TRACKS,
)
from wepa_vllm.automata.shapes import VllmShape
from wepa_vllm.detection.evidence.context.compositions import new_answer_within
from wepa_vllm.detection.evidence.context.prior import GUESS_FLOOR, INTACT_LOGIT
from wepa_vllm.detection.evidence.context.states import States
from wepa_vllm.detection.expectation.mixtures import UNDER_ONE
from wepa_vllm.detection.text.candidates import Candidate

# vLLM 0.32 can mark the tokens before the first full context, and later releases do not. The text
# may also be an excerpt.
_OPENING_MARKED = 0.3
# Under speculation, how many tokens the second key marks depends on the drafter and not on alpha.
_LEAST_KEY_SHARE = 0.1
_KEY_TAGS = np.arange(GUESSES, dtype=np.uint64) << np.uint64(48)  # beyond any token's id


def of_text(shape: VllmShape, text: Candidate) -> States:
    tokens = text.tokens
    width = shape.context_width
    padded = np.concatenate([np.full(width, NO_TOKEN), tokens]).astype(np.uint32)
    contexts = sliding_window_view(padded, width)[:-1]
    if width <= LONGEST_CONTEXT:
        lasts = text.repeats.lasts[width - 1, :-1, None]
    else:
        lasts = cpu.context_likelihood.earlier(tokens, width)[1, :, None]
    has_key = np.arange(GUESSES) <= shape.has_two_keys
    distances = (np.arange(len(tokens))[:, None] - lasts) * (lasts >= 0) * has_key
    of_each_key = cpu.claims.digests(contexts)[:, None] ^ _KEY_TAGS
    return States(contexts, of_each_key, distances, (lasts < 0) & has_key)


def by_key(shape: VllmShape, states: States, edits: F32, seam_odds: F64) -> F32:
    # The network knows contexts of four tokens. Edits spare others as their length suggests.
    intact_at_four = 1 / (1 + np.exp(-np.clip(edits[:, INTACT_LOGIT], -30, 30)))
    intact = intact_at_four ** ((shape.context_width + 1) / (LONGEST_CONTEXT + 1))
    places = np.arange(len(intact))
    intact[places < LONGEST_CONTEXT] = 1 - _OPENING_MARKED  # where the network expects no mark
    intact[states.words[:, 0] == NO_TOKEN] = _OPENING_MARKED
    intact = intact.clip(GUESS_FLOOR, 1 - GUESS_FLOOR)

    of_second = np.clip(shape.alpha, _LEAST_KEY_SHARE, 1 - _LEAST_KEY_SHARE) * shape.has_two_keys
    is_first_use = np.empty((len(intact), TRACKS, GUESSES))
    is_first_use[:, ONE_ANSWER] = states.is_new
    is_first_use[:, JOINED] = states.is_new + new_answer_within(seam_odds, states.distances)
    of_each = is_first_use * np.array([1 - of_second, of_second, 0])
    marked = intact[:, None, None] * of_each[..., None]
    chances = np.concatenate([marked, 1 - marked.sum(axis=2, keepdims=True)], axis=2)
    return (chances * UNDER_ONE).astype(np.float32)
