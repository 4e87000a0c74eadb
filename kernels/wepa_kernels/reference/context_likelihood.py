"""The test without alignment: each token's state follows from the tokens before it.

A *cell* is one of a token's HYPOTHESES in one lane. Its noise is read as in `race`.
"""

from collections import Counter

import numpy as np

from wepa_kernels.layout import F32, F64, HYPOTHESES, I64, U8, U32, ContextPrior
from wepa_kernels.reference import noise, race
from wepa_kernels.reference.contexts import contexts
from wepa_kernels.reference.siphash import siphash


def earlier(tokens: I64, size: int) -> I64:
    """[tokens] how many earlier tokens had the same `size` tokens before them."""
    seen: Counter[tuple[int, ...]] = Counter()
    counts = []
    for context in contexts(tokens.tolist(), size)[:-1]:
        counts.append(seen[context])
        seen[context] += 1
    return np.array(counts, np.int64)


def context_words(secret: U32, lanes: int, states: U32, racers: I64) -> U32:
    """The noise of a context key, [lanes, tokens, HYPOTHESES, racers].

    `states` is [tokens, HYPOTHESES, CONTEXT_WORDS], and `racers` is [tokens, racers] of token ids.
    """
    words = np.empty((lanes, len(states), HYPOTHESES, racers.shape[1]), np.uint32)
    for lane, token, hypothesis in np.ndindex(words.shape[:3]):
        subkey = siphash(secret.tolist(), [lane, *states[token, hypothesis]])
        column = np.array(subkey, np.uint32)[:, None]
        words[lane, token, hypothesis] = noise.words(column, racers[token])[:, 0]
    return words


def levels(words: U32, weights: F32) -> U8:
    """The level of each cell's race, [lanes, tokens, HYPOTHESES]. `weights` is [tokens, rivals]."""
    exponentials = -np.log((words + 0.5) / 2**32)
    speed = (weights[:, None] / exponentials[..., 1:]).max(axis=3, initial=0)
    odds = exponentials[..., 0] * np.where(speed > 0, speed, 1)
    return (np.searchsorted(race.level_edges(), odds, side="right") - 1).astype(np.uint8)


def ratios(levels: U8, text: ContextPrior) -> F32:
    """Each token's likelihood ratio, [lanes, tokens, REGIMES]."""
    of_components = text.components[text.chosen[:, None, :], levels[..., None]].astype(float)
    of_hypotheses = of_components @ text.mixtures  # [lanes, tokens, HYPOTHESES, REGIMES]
    marked = (of_hypotheses * text.hypotheses[:, :HYPOTHESES]).sum(axis=2)
    return (marked + text.hypotheses[:, HYPOTHESES]).astype(np.float32)


def log_evidence(ratios: F32, text: ContextPrior) -> F64:
    """[lanes] log of the sum, over passages and regimes, of the prior times the ratios."""
    lanes, length, regimes = ratios.shape
    running = np.full((lanes, regimes), -np.inf)
    paused = np.full((lanes, regimes), -np.inf)
    total = np.full(lanes, -np.inf)
    with np.errstate(divide="ignore"):
        for token in range(length):
            pause = text.pauses[token]
            resume = text.resumes[token]
            going_on = np.logaddexp(running + np.log1p(-pause), paused + np.log(resume))
            paused = np.logaddexp(running + np.log(pause), paused + np.log1p(-resume))
            starting = np.log(text.starts[token] * text.shares)
            running = np.logaddexp(going_on, starting) + np.log(ratios[:, token].astype(float))
            ending = np.logaddexp.reduce(running, axis=1) + np.log(text.ends[token])
            total = np.logaddexp(total, ending)
    return total
