"""Seeded keys, and marked text without a model."""

import hashlib
import re
from pathlib import Path

import numpy as np

from wepa_kernels.cpu.sampling import sample
from wepa_vllm import Key
from wepa_vllm.key import entry_of
from wepa_vllm.requests import SamplingRule, SubkeyTable

FIXTURES = Path(__file__).parent / "fixtures"
PROSE = " ".join((Path(__file__).parents[1] / "LICENSE").read_text().split())
# For child processes: these tests' own interpreter setting would put them on the Triton path.
NATIVE = {"TRITON_INTERPRET": "0"}
# For engines: no worker process of their own, which starts faster, and no claim on all cores.
LEAN = NATIVE | {"VLLM_ENABLE_V1_MULTIPROCESSING": "0", "VLLM_CPU_OMP_THREADS_BIND": "nobind"}


def key(seed=0, states=4096, degree=1, bits=None):
    return Key(hashlib.sha256(b"test %d" % seed).digest(), states, degree, bits)


def entry(*seed_and_shape, **shape):
    return entry_of(key(*seed_and_shape, **shape))


def automaton(*seed_and_shape, **shape):
    return entry(*seed_and_shape, **shape).automaton


def marked(key, length, nonce=0, pool=range(2000, 3000), choices=20):
    """The product's sampler, choosing evenly among `choices` tokens of `pool` at each step."""
    key = entry_of(key).automaton if isinstance(key, Key) else key
    rng, pool = np.random.default_rng(nonce), np.array(pool)
    logits = np.full((length, pool.max() + 1), -np.inf, np.float32)
    for row in logits:
        row[rng.choice(pool, choices, replace=False)] = 0
    table, positions = SubkeyTable([key]), np.arange(length)
    settings = np.array([table.request(key, b"%d" % nonce, SamplingRule())])
    sample(logits, settings, 0 * positions, positions, table.subkeys)
    return logits.argmax(1).tolist()


class Writer:
    """Marked strings of whole words, which tokenize back to the same ids."""

    def __init__(self, tokenizer):
        self.tokenizer = tokenizer
        self.words = [
            n for n in range(1000, 5000) if re.fullmatch(" [a-z]{3,}", tokenizer.decode([n]))
        ]

    def __call__(self, key, length, nonce=0, **options):
        return self.tokenizer.decode(marked(key, length, nonce, self.words, **options))
