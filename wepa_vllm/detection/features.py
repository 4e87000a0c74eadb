"""What the text, and a model's view of it, say about each token. No key may enter here.

Changing a feature means fitting the weights again: `python -m fitting`.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from wepa_kernels.layout import F32, F64, I64
from wepa_vllm.detection.model.rivals import Rivals, finite_logprobs
from wepa_vllm.detection.model.view import ModelView
from wepa_vllm.detection.traits import Trait, Traits, has, is_one_line

_NEIGHBOURHOOD = 24  # tokens on either side that show how hot and how edited the text is
_TRAITS = np.array([trait.value for trait in Trait], np.uint16)[:, None]

Columns = NDArray[Any]  # [features, tokens]


def _neighbours(columns: Columns, *distances: int) -> list[Columns]:
    """The columns as they are for the token each distance on; the ends repeat."""
    places = np.arange(columns.shape[1])
    return [columns.take(places + by, axis=1, mode="clip") for by in distances]


def _around(columns: Columns, before: int = _NEIGHBOURHOOD, after: int = _NEIGHBOURHOOD) -> F64:
    sums, index = np.zeros((len(columns), columns.shape[1] + 1)), np.arange(columns.shape[1])
    np.cumsum(columns, axis=1, out=sums[:, 1:])
    low, high = np.maximum(index - before, 0), np.minimum(index + after + 1, len(index))
    return (sums[:, high] - sums[:, low]) / (high - low)


def _repeats(tokens: I64) -> F32:
    """For n from 1 to 4: has the n-gram that ends at this token been seen before?"""
    grams = np.zeros((5, len(tokens) + 1), np.uint64)
    for n in range(4):
        grams[n + 1, 1:] = grams[n, :-1] * np.uint64(0x9E3779B97F4A7C15) + (tokens + 1).astype("u8")
    order = np.argsort(grams[1:, 1:], axis=1, kind="stable")
    ordered = np.take_along_axis(grams[1:, 1:], order, axis=1)
    seen = np.zeros((4, len(tokens)), np.float32)
    np.put_along_axis(seen, order[:, 1:], ordered[:, 1:] == ordered[:, :-1], axis=1)
    return seen


def _from_text(tokens: I64, traits: Traits) -> list[Columns]:
    repeats, kinds = _repeats(tokens), (traits & _TRAITS != 0).astype(np.float32)
    # Tokenizers mostly number tokens in the order of their merges, so the id shows rarity. Single
    # characters come first in some and last in others.
    rank = np.where(has(traits, Trait.SIGN), 32, np.clip(tokens, 16, 50_000))
    rarity = (np.log(rank)[None] - 7) / 2
    own = np.concatenate([repeats[1:3], rarity, kinds[1:]])
    return [
        own,
        repeats[::3],
        kinds[:1],
        *_neighbours(own, -1, 1),
        *_neighbours(kinds[[2, 9]], -2),  # a line or a sentence has just begun
        _around(np.concatenate([repeats[1:2] * 4, rarity * 2])),
        np.full((1, len(tokens)), 2.0 * is_one_line(traits)),
    ]


def _foreseen(tokens: I64, view: ModelView, top: F64) -> F64:
    """[3, tokens]: how much the model expected here the token that comes 1, 2 and 3 places on. If
    it did, what stands in between was probably put in."""
    later = np.concatenate(_neighbours(tokens[None], 1, 2, 3))
    return ((later[:, :, None] == view.favourites) * np.maximum(1 + top / 6, 0)).max(axis=2) * 2


def _from_model(tokens: I64, view: ModelView, rivals: Rivals) -> list[Columns]:
    logprobs = finite_logprobs(view)
    own, top = logprobs[:, 0], logprobs[:, 1:]
    gap = np.maximum(top[:, 0] - own, 0)
    # The token's surprisal at temperature 0.7, as far as the favourites show it
    cooled = np.exp((top - top[:, :1]) / 0.7)
    surprisal = gap / 0.7 + np.log(cooled.sum(axis=1))
    mass_above = (cooled * (top > own[:, None] + 1e-4)).sum(axis=1) / cooled.sum(axis=1)
    strange = np.stack(
        [np.minimum(gap, 4), np.clip(gap - 2.5, 0, 1) * 3, np.clip(gap - 6, 0, 1) * 5]
    )
    columns = [
        np.log(0.01 - own) / 2,
        np.log(0.01 + surprisal) / 2,
        own / 5,
        mass_above,
        np.exp(top[:, 0]),
        np.log1p(np.maximum(top[:, 0] - top[:, 1], 0)),
        np.exp(top).sum(axis=1),
        np.clip(np.log(rivals.odds), -8, 8) / 3,
        np.tanh(np.log(rivals.odds) / 2),
        rivals.weights.max(axis=1),
        np.full(len(own), float(view.prompted)),
        # Without the prompt, an answer's opening surprises the model more than it did the sampler.
        *(2 * np.exp(-np.arange(len(own)) / span) * (not view.prompted) for span in (12, 50)),
    ]
    return [
        np.array(columns),
        *_neighbours(np.log1p(gap)[None], -3, -2, -1, 0, 1, 2),
        *_neighbours(own[None] / 5, -1, 1),
        *_neighbours(_foreseen(tokens, view, top), -2, -1, 0),
        _around(strange),
        _around(strange[1:], 8, 0) / 2,
    ]


def features(tokens: I64, traits: Traits, seen: tuple[ModelView, Rivals] | None) -> F32:
    """[tokens, features]"""
    columns = _from_text(tokens, traits) + (_from_model(tokens, *seen) if seen else [])
    return np.concatenate(columns, dtype=np.float32).T
