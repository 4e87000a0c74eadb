"""The test without alignment: each token's state follows from the tokens before it.

A *cell* is one of a token's GUESSES in one lane. Its noise is read as in `race`.
"""

import numpy as np

from wepa_kernels.layout import F32, F64, GUESSES, I64, REGIMES, U8, U32, ContextPrior, Flags
from wepa_kernels.reference import noise, race
from wepa_kernels.reference.contexts import contexts
from wepa_kernels.reference.siphash import siphash


def earlier(tokens: I64, size: int) -> I64:
    """[2, tokens] how many earlier tokens had the same `size` tokens before them, and the last.

    Where there is none, the last is -1.
    """
    places: dict[tuple[int, ...], list[int]] = {}
    found = np.empty((2, len(tokens)), np.int64)
    for place, context in enumerate(contexts(tokens.tolist(), size)[:-1]):
        before = places.setdefault(context, [])
        found[:, place] = len(before), before[-1] if before else -1
        before.append(place)
    return found


def context_words(secret: U32, lanes: int, states: U32, racers: I64, offered: Flags) -> U32:
    """The noise of a context key, [tokens, lanes, GUESSES, racers]; 0 where none is offered.

    `states` is [tokens, GUESSES, CONTEXT_WORDS], and `racers` is [tokens, racers] of token ids.
    """
    words = np.zeros((len(states), lanes, GUESSES, racers.shape[1]), np.uint32)
    for token, lane, guess in np.ndindex(words.shape[:3]):
        if offered[token, guess]:
            subkey = siphash(secret.tolist(), [lane, *states[token, guess]])
            column = np.array(subkey, np.uint32)[:, None]
            words[token, lane, guess] = noise.words(column, racers[token])[:, 0]
    return words


def levels(words: U32, weights: F32, offered: Flags) -> U8:
    """The level of each cell's race, [tokens, lanes, GUESSES]; 0 where none is offered.

    `weights` is [tokens, GUESSES, rivals].
    """
    exponentials = -np.log((words + 0.5) / 2**32)
    speed = (weights[:, None] / exponentials[..., 1:]).max(axis=3, initial=0)
    odds = exponentials[..., 0] * np.where(speed > 0, speed, 1)
    found = np.searchsorted(race.level_edges(), odds, side="right") - 1
    return (found * offered[:, None]).astype(np.uint8)


def ratios(levels: U8, text: ContextPrior) -> F32:
    """Each token's likelihood ratio, [tokens, lanes, TRACKS, REGIMES]."""
    of_components = text.components[text.chosen[:, None, None], levels[..., None]].astype(float)
    of_cells = of_components @ text.mixtures[:, None]  # [tokens, lanes, GUESSES, REGIMES]
    marked = np.einsum("tlhr,tkhr->tlkr", of_cells, text.guesses[:, :, :GUESSES])
    return (marked + text.guesses[:, None, :, GUESSES]).astype(np.float32)


def _forward(by_lane: F64, text: ContextPrior, composition: int) -> F64:
    """[REGIMES] the forward algorithm on the log ratios [tokens, lanes, REGIMES] of one track."""
    seams = text.seams
    length, lanes, _ = by_lane.shape
    waiting = np.zeros(REGIMES)  # for the first answer
    between = np.full(REGIMES, -np.inf)
    running = np.full((lanes, REGIMES), -np.inf)
    first_marked_at = np.full((length + seams.opening, REGIMES), -np.inf)
    for token in range(length):
        begins, ends, follows = (
            float(each[composition, token]) for each in (seams.begins, seams.ends, seams.follows)
        )
        between = np.logaddexp(between, np.logaddexp.reduce(running) + np.log(ends))
        beginning = np.logaddexp(waiting + np.log(begins), between + np.log(follows))
        first_marked_at[token + seams.opening if token else 0] = beginning
        waiting = waiting + np.log1p(-begins)
        between = between + np.log1p(-follows)
        opened = first_marked_at[token] + np.log(seams.lanes[composition, :, None])
        running = np.logaddexp(running + np.log1p(-ends), opened)
        running = running + by_lane[token]
    return np.logaddexp.reduce([waiting, between, *running, *first_marked_at[length:]])


def log_evidence(levels: U8, text: ContextPrior) -> F64:
    """[keys, compositions, REGIMES] log of the sum, over all paths, of the prior times the ratios.

    `levels` is [tokens, keys, lanes, GUESSES].
    """
    found = np.empty((levels.shape[1], len(text.seams.tracks), REGIMES))
    with np.errstate(divide="ignore"):
        for key in range(len(found)):
            log_ratios = np.log(ratios(levels[:, key], text).astype(float))
            for composition, track in enumerate(text.seams.tracks):
                found[key, composition] = _forward(log_ratios[:, :, track], text, composition)
    return found
