"""Keyed noise. These bits are a stored format: text marked with them must stay detectable."""

import numpy as np
from numpy.typing import ArrayLike

from wepa_kernels.layout import ALL_BITS, F64, I64, LEVELS, PHILOX_KEY_STEPS, U8, U32
from wepa_kernels.layout import PHILOX_MULTIPLIERS as MULTIPLIERS


def philox(counter: tuple[ArrayLike, ...], key: tuple[ArrayLike, ...]) -> U32:
    """Philox4x32-10 (Salmon et al., 2011) of broadcast words; the result is [4, ...]."""
    c0, c1, c2, c3, k0, k1 = np.broadcast_arrays(
        *(np.asarray(word).astype(np.uint64) for word in (*counter, *key))
    )
    low = np.uint64(0xFFFFFFFF)
    half = np.uint64(32)
    for _ in range(10):
        p0, p1 = c0 * np.uint64(MULTIPLIERS[0]), c2 * np.uint64(MULTIPLIERS[1])
        c0, c1, c2, c3 = (p1 >> half) ^ c1 ^ k0, p1 & low, (p0 >> half) ^ c3 ^ k1, p0 & low
        k0 = (k0 + np.uint64(PHILOX_KEY_STEPS[0])) & low
        k1 = (k1 + np.uint64(PHILOX_KEY_STEPS[1])) & low
    return np.stack([c0, c1, c2, c3]).astype(np.uint32)


def stream(index: I64, counter: tuple[ArrayLike, ...], key: tuple[ArrayLike, ...]) -> U32:
    """Word `index` of the stream whose other three counter words are `counter`."""
    return np.choose(index & 3, philox((index >> 2, *counter), key))


def words(subkeys: U32, tokens: I64) -> U32:
    """The 32 keyed bits of each pair: [4, states], [tokens] -> [tokens, states]."""
    return stream(tokens[:, None], (0, subkeys[2], subkeys[3]), (subkeys[0], subkeys[1]))


def keyed_mask(bits: int) -> np.uint32:
    """The bits of a word that come from the key."""
    return np.uint32(0xFFFFFFFF if bits == ALL_BITS else 2**32 - 2 ** (32 - bits))


def uniform(words: U32, bits: int) -> F64:
    """u as detection sees it: with `bits`, the lower end of the interval that the key fixes."""
    return ((words & keyed_mask(bits)) + (0.5 if bits == ALL_BITS else 0.0)) / 2**32


def _level_starts() -> I64:
    """The least value of (2^32 - 1 - word) >> 8 on each level, and one past the last."""
    octave, eighth = np.divmod(np.arange(LEVELS + 1), 8)
    return np.minimum(np.ceil(2.0**octave * (1 + eighth / 8)) - 1, 2**24).astype(np.int64)


def level_edges(bits: int) -> F64:
    """[LEVELS + 1]: level n holds exactly the u with edges[n] <= 1 - u < edges[n + 1]."""
    step = 2.0 ** -(bits or 32)
    return np.ceil(_level_starts() / 2**24 / step) * step


def levels(subkeys: U32, tokens: I64, bits: int, threads: int = 1) -> U8:
    """Noise levels: [keys, 4, states], [tokens] -> [keys, tokens, states]."""
    rest = np.stack([~words(key, tokens) & keyed_mask(bits) for key in subkeys])
    return (np.searchsorted(_level_starts(), rest >> 8, side="right") - 1).astype(np.uint8)
