"""The noise of vLLM's own watermark. The tests hold it against each release of vLLM."""

import numpy as np

from wepa_kernels.layout import I64, NO_TOKEN, U32, VLLM_CONTEXT_TAG, VLLM_TOKEN_TAG
from wepa_kernels.reference.noise import philox, stream


def _digests(key: U32, contexts: U32) -> U32:
    """[4, tokens]: each context goes through Philox, four tokens at a time."""
    count, width = contexts.shape
    digests = np.tile(np.array([[VLLM_CONTEXT_TAG], [width], [0], [0]], np.uint32), count)
    for first in range(0, width, 4):
        tokens = contexts[:, first : first + 4].T
        block = np.tile(NO_TOKEN - np.arange(4, dtype=np.uint32)[:, None], count)
        block[: len(tokens)] = tokens
        digests = philox(tuple(digests ^ block), (key[0] ^ np.uint32(first), key[1]))
    return digests


def words(key: U32, contexts: U32, racers: I64) -> U32:
    """The 32 keyed bits of each racer, [tokens, racers]. vLLM's u is made of the top 24.

    `key` is its low word and its high word. `contexts` is [tokens, width], the oldest token first,
    and `racers` is [tokens, racers] of token ids.
    """
    a, b, c, d = _digests(key, contexts)[:, :, None]
    return stream(racers, (a, b, c), (key[0] ^ d, key[1] ^ np.uint32(VLLM_TOKEN_TAG)))
