"""The forward algorithm: likelihood ratios summed over all alignments of a text to the ring."""

from itertools import pairwise

import numpy as np

from wepa_kernels.layout import (
    F32,
    F64,
    JUMP_DECAY,
    LONG_JUMP,
    REGIMES,
    SHORT_JUMP_STATES,
    U8,
    Alignments,
)


def forward(levels: U8, batch: Alignments, threads: int = 1) -> F64:
    """Log of the summed prior * likelihood ratio of the alignments that end at each token.

    `levels` is [keys, rows, states]; the result is [keys, lines, tokens], summed over regimes.
    """
    result = np.empty((len(levels), batch.lines.shape[1], len(batch.rows)))
    for key, line in np.ndindex(*result.shape[:2]):
        for text, (begin, end) in enumerate(pairwise(batch.offsets)):
            first, length, starting = batch.lines[text, line]
            states = (first + np.arange(length)) % levels.shape[2]
            weight = paused = np.full((length, REGIMES), -np.inf)
            for token in range(begin, end):
                if batch.jumps[token, LONG_JUMP, 0]:
                    weight, paused = _jump(weight, paused, batch.jumps[token])
                with np.errstate(divide="ignore"):
                    moves = np.log(batch.moves[token])
                    start = np.log(batch.starts[token])
                    ratio = np.log(batch.ratios[token, levels[key, batch.rows[token], states]])
                arrived = np.full_like(weight, -np.inf)
                arrived[:starting] = start
                for step in range(1, len(moves)):
                    arrived[step:] = np.logaddexp(arrived[step:], weight[:-step] + moves[step])
                weight = np.logaddexp(arrived + ratio, weight + moves[0])
                result[key, line, token] = np.logaddexp.reduce(weight, axis=None)
    return result


@np.errstate(divide="ignore")
def _jump(weight: F64, paused: F64, chances: F32) -> tuple[F64, F64]:
    short, long, pause, resume = chances.astype(np.float64)
    weight, paused = (
        np.logaddexp(weight + np.log1p(-pause), paused + np.log(resume)),
        np.logaddexp(weight + np.log(pause), paused + np.log1p(-resume)),
    )
    after = weight + np.log1p(-short - long)
    for step in range(1, SHORT_JUMP_STATES + 1):
        after[step:] = np.logaddexp(
            after[step:], weight[:-step] + np.log(short / SHORT_JUMP_STATES)
        )
    decay = np.arange(len(weight))[:, None] * np.log(JUMP_DECAY)
    behind = np.logaddexp.accumulate(weight - decay) + decay
    after[1:] = np.logaddexp(after[1:], behind[:-1] + np.log(long * (1 - JUMP_DECAY)))
    return after, paused
