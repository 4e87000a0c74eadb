"""The states of vLLM's watermark, and the chance that each marked its token. No secret enters.

A token's two hypotheses are its context under each of vLLM's two keys; with one key, the second
is unused. vLLM leaves a token unmarked if its context came before, or with deduplication off gives
it the same noise again. Either way it must not be scored.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from wepa_kernels.layout import F32, LONGEST_CONTEXT, NO_TOKEN
from wepa_vllm.automata.shapes import VllmShape
from wepa_vllm.detection.evidence.context.prior import HYPOTHESIS_FLOOR, INTACT_LOGIT
from wepa_vllm.detection.evidence.context.states import States
from wepa_vllm.detection.expectation.mixtures import UNDER_ONE
from wepa_vllm.detection.text.candidates import Candidate

# vLLM 0.32 can mark the tokens before the first full context, and later releases do not. The text
# may also be an excerpt.
_OPENING_MARKED = 0.3
# Under speculation, how many tokens the second key marks depends on the drafter and not on alpha.
_LEAST_KEY_SHARE = 0.1


def of_text(shape: VllmShape, text: Candidate) -> States:
    from wepa_kernels.cpu.context_likelihood import earlier

    tokens = text.tokens
    width = shape.context_width
    padded = np.concatenate([np.full(width, NO_TOKEN), tokens]).astype(np.uint32)
    is_counted = width <= LONGEST_CONTEXT
    is_new = (text.repeats.of_contexts(width) if is_counted else earlier(tokens, width)) == 0
    usable = np.column_stack([is_new, is_new & shape.has_two_keys])
    return States(sliding_window_view(padded, width)[:-1], usable)


def hypothesis_chances(shape: VllmShape, states: States, edits: F32) -> F32:
    # The network knows contexts of four tokens. Edits spare others as their length suggests.
    intact_at_four = 1 / (1 + np.exp(-np.clip(edits[:, INTACT_LOGIT], -30, 30)))
    intact = intact_at_four ** ((shape.context_width + 1) / (LONGEST_CONTEXT + 1))
    places = np.arange(len(intact))
    intact[places < LONGEST_CONTEXT] = 1 - _OPENING_MARKED  # where the network expects no mark
    intact[states.words[:, 0] == NO_TOKEN] = _OPENING_MARKED
    intact = intact.clip(HYPOTHESIS_FLOOR, 1 - HYPOTHESIS_FLOOR)

    of_second = np.clip(shape.alpha, _LEAST_KEY_SHARE, 1 - _LEAST_KEY_SHARE) * shape.has_two_keys
    by_key = states.usable * np.array([1 - of_second, of_second])
    marked = intact[:, None] * by_key[:, :, None]
    chances = np.concatenate([marked, 1 - marked.sum(axis=1, keepdims=True)], axis=1)
    return (chances * UNDER_ONE).astype(np.float32)
