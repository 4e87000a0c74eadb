"""The noise of vLLM's own watermark."""

from typing import Any

import numpy as np

from wepa_kernels.cpu.noise import philox
from wepa_kernels.cpu.runtime import inlined, kernel
from wepa_kernels.layout import I64, NO_TOKEN, U32, VLLM_CONTEXT_TAG, VLLM_TOKEN_TAG

u32 = np.uint32


@inlined
def _mixed_in(word: Any, context: U32, place: int) -> Any:
    return word ^ (context[place] if place < len(context) else u32(NO_TOKEN - place % 4))


@kernel
def words(key: U32, contexts: U32, racers: I64) -> U32:
    found = np.empty(racers.shape, np.uint32)
    for token in range(len(racers)):
        context = contexts[token]
        a, b, c, d = u32(VLLM_CONTEXT_TAG), u32(len(context)), u32(0), u32(0)
        for first in range(0, len(context), 4):
            a, b, c, d = philox(
                _mixed_in(a, context, first),
                _mixed_in(b, context, first + 1),
                _mixed_in(c, context, first + 2),
                _mixed_in(d, context, first + 3),
                key[0] ^ u32(first),
                key[1],
            )
        for racer in range(racers.shape[1]):
            its_id = racers[token, racer]
            block = philox(its_id >> 2, a, b, c, key[0] ^ d, key[1] ^ u32(VLLM_TOKEN_TAG))
            found[token, racer] = block[its_id & 3]
    return found
