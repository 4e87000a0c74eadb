"""A kernel that only writes out the noise words, which the product's kernels never do."""

import numpy as np
import triton
import triton.language as tl

from wepa_kernels.triton.noise import token_word
from wepa_kernels.triton.runtime import upload


@triton.jit
def kernel(subkeys, tokens, out, states):
    state = tl.minimum(tl.arange(0, 4), states - 1)
    word = token_word(subkeys + state, states, tl.load(tokens + tl.program_id(0)))
    tl.store(out + tl.program_id(0) * states + state, word.to(tl.int64))


def token_words(subkeys, tokens):
    out = upload(np.zeros((len(tokens), subkeys.shape[1]), np.int64))
    kernel[(len(tokens),)](upload(subkeys), upload(tokens), out, subkeys.shape[1])
    return out.T
