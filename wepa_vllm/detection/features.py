"""What the text, and a model's view of it, say about each token. No key may enter here.

Changing a feature means fitting the weights again: `python -m fitting`.
"""

import numpy as np

from wepa_kernels.layout import F32, F64, I64
from wepa_vllm.detection.model.view import ModelView

_NEIGHBOURHOOD = 24  # tokens on either side that show how hot and how edited the text is


def _shifted(values: F64, by: int) -> F64:
    """Each token's neighbour `by` places on; the ends repeat."""
    return values[np.clip(np.arange(len(values)) + by, 0, len(values) - 1)]


def _around(values: F64) -> F64:
    sums, index = np.concatenate([[0], np.cumsum(values)]), np.arange(len(values))
    low = np.maximum(index - _NEIGHBOURHOOD, 0)
    high = np.minimum(index + _NEIGHBOURHOOD + 1, len(values))
    return (sums[high] - sums[low]) / (high - low)


def _repeats(tokens: I64) -> list[F64]:
    """For n from 1 to 4: has the n-gram that ends at this token been seen before?"""
    columns, grams = [], np.zeros(len(tokens) + 1, np.uint64)
    for _ in range(4):
        grams[1:] = grams[:-1] * np.uint64(0x9E3779B97F4A7C15) + (tokens + 1).astype(np.uint64)
        seen = np.ones(len(tokens))
        seen[np.unique(grams[1:], return_index=True)[1]] = 0
        columns.append(seen)
    return columns


def _from_text(tokens: I64) -> list[F64]:
    repeats = _repeats(tokens)
    # Tokenizers mostly number tokens in the order of their merges, so the id shows rarity.
    rarity = (np.log(np.clip(tokens, 16, 50_000)) - 7) / 2
    return [
        *repeats,
        *(_shifted(repeats[n], by) for n in (1, 2) for by in (-1, 1)),
        *(_shifted(rarity, by) for by in (-1, 0, 1)),
        _around(repeats[1]) * 4,
        _around(rarity) * 2,
    ]


def _from_model(view: ModelView) -> list[F64]:
    logprobs = np.clip(np.nan_to_num(view.logprobs.astype(np.float64), nan=-30), -30, 0)
    own, top = logprobs[:, 0], logprobs[:, 1:]
    gap = np.maximum(top[:, 0] - own, 0)
    # The token's surprisal at temperature 0.7, as far as the favourites show it
    cooled = np.exp((top - top[:, :1]) / 0.7)
    surprisal = gap / 0.7 + np.log(cooled.sum(axis=1))
    mass_above = (cooled * (top > own[:, None] + 1e-4)).sum(axis=1) / cooled.sum(axis=1)
    return [
        np.log(0.01 - own) / 2,
        np.log(0.01 + surprisal) / 2,
        own / 5,
        mass_above,
        np.exp(top[:, 0]),
        np.log1p(np.maximum(top[:, 0] - top[:, 1], 0)),
        np.exp(top).sum(axis=1),
        *(np.log1p(_shifted(gap, by)) for by in (-2, -1, 0, 1, 2)),
        _around(np.minimum(gap, 4)),
        _around(np.clip(gap - 6, 0, 1)) * 5,
        np.full(len(own), float(view.prompted)),
        # Without the prompt, an answer's opening surprises the model more than it did the sampler.
        *(2 * np.exp(-np.arange(len(own)) / span) * (not view.prompted) for span in (12, 50)),
    ]


def features(tokens: I64, view: ModelView | None) -> F32:
    """[tokens, features]"""
    columns = _from_text(tokens) + (_from_model(view) if view else [])
    return np.array(columns, np.float32).T
