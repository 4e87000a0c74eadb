"""What the text, and a model's view of it, say about each token. No key may enter here.

Each feature is a row of an array [features, tokens], scaled to a spread of about 1. A weights file
lists the names of those that it was fitted on. So give a feature that you change a new name, and
fit the weights again: `python -m fitting`.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from wepa_kernels.layout import F32, F64, I64
from wepa_vllm.detection.common.view import ModelView
from wepa_vllm.detection.expectation.rivals import TEMPERATURE, Rivals, finite_logprobs
from wepa_vllm.detection.text.candidates import Candidate
from wepa_vllm.detection.text.traits import Trait, Traits, has, is_one_line

Features = NDArray[Any]  # [features, tokens]

_NEIGHBOURHOOD = 24  # tokens on either side that show how hot and how edited the text is
_SURROUNDINGS = 100  # and those that show what kind of text it is
_FORM = [trait for trait in Trait if trait not in (Trait.KNOWN, Trait.EMPTY_LINE)]
_TRAITS_OF_FORM = np.array([[trait] for trait in _FORM], np.uint16)
_TRAITS_OF_KIND = np.array([[Trait.DIGIT], [Trait.SIGN], [Trait.CAPITAL]], np.uint16)
_TRAITS_OF_ENDINGS = np.array([[Trait.NEWLINE], [Trait.FULL_STOP]], np.uint16)


def _at(names: list[str], *distances: int) -> list[str]:
    return [f"{name}[{distance:+}]" for distance in distances for name in names]


def names(with_model: bool) -> list[str]:
    """The name of each row of `features`. [+1] marks that of the next token."""
    form = [str(trait.name).lower() for trait in _FORM]
    of_token = ["pair_seen", "triple_seen", "rarity", *form]
    of_text = [
        *of_token,
        *("token_seen", "quadruple_seen", "known"),
        *_at(of_token, -1, 1),
        *_at(["newline", "full_stop"], -2),
        *("mean_pair_seen", "mean_rarity", "one_line"),
        *_at(["token_seen", "quadruple_seen"], -1, 1),
        *_at(["token_recurs", "pair_recurs"], 0, 1),
        *("wide_digit", "wide_sign", "wide_capital", "wide_token_seen", "wide_triple_seen"),
    ]
    of_model = [
        *("log_surprise", "log_cooled_surprise", "logprob", "mass_above", "best_prob"),
        *("lead_of_best", "top_mass", "log_odds", "squashed_odds", "best_rival", "prompted"),
        *("blind_opening_12", "blind_opening_50"),
        *_at(["behind_best"], -3, -2, -1, 0, 1, 2),
        *_at(["logprob"], -1, 1),
        *_at(["foreseen_1", "foreseen_2", "foreseen_3"], -2, -1, 0),
        *("mean_unlikely", "mean_strange", "mean_foreign", "recent_strange", "recent_foreign"),
        *("wide_unlikely", "wide_strange", "wide_foreign", "wide_coldness", "second_prob"),
    ]
    return of_text + of_model if with_model else of_text


def shifted(features: Features, *distances: int) -> list[Features]:
    """The features of the token that lies each distance further on. The text's ends repeat."""
    places = np.arange(features.shape[1])
    return [features.take(places + distance, axis=1, mode="clip") for distance in distances]


def mean_around(
    features: Features, before: int = _NEIGHBOURHOOD, after: int = _NEIGHBOURHOOD
) -> F64:
    """The mean of each feature over a token and its neighbours."""
    count, length = features.shape
    sums = np.zeros((count, length + 1))
    np.cumsum(features, axis=1, out=sums[:, 1:])
    places = np.arange(length)
    low = np.maximum(places - before, 0)
    high = np.minimum(places + after + 1, length)
    return (sums.take(high, axis=1) - sums.take(low, axis=1)) / (high - low)


def _rarity(tokens: I64, traits: Traits) -> F64:
    """How rare each token is, from its id: most tokenizers number tokens in the order of merging.

    Single characters come first in some tokenizers and last in others, so signs get one rank.
    """
    rank = np.where(has(traits, Trait.SIGN), 32, np.minimum(np.maximum(tokens, 16), 50_000))
    return (np.log(rank) - 7) / 2


def _from_text(text: Candidate) -> list[Features]:
    tokens = text.tokens
    traits = text.traits
    token_seen, pair_seen, triple_seen, quadruple_seen = map(text.repeats.ends_one, (1, 2, 3, 4))
    rarity = _rarity(tokens, traits)
    form = traits & _TRAITS_OF_FORM != 0
    endings = traits & _TRAITS_OF_ENDINGS != 0
    of_kind = traits & _TRAITS_OF_KIND != 0
    of_token = np.concatenate([[pair_seen, triple_seen, rarity], form])
    return [
        of_token,
        np.array([token_seen, quadruple_seen, has(traits, Trait.KNOWN)]),
        *shifted(of_token, -1, 1),
        *shifted(endings, -2),  # a line or a sentence has just begun
        mean_around(np.array([pair_seen * 4, rarity * 2])),
        np.full((1, len(tokens)), 2.0 * is_one_line(traits)),
        *shifted(np.array([token_seen, quadruple_seen]), -1, 1),
        # What an answer comes back to often stood in its prompt, and was then hardly a choice.
        *shifted(np.array([text.repeats.recurs(1), text.repeats.recurs(2)]), 0, 1),
        4
        * mean_around(
            np.concatenate([of_kind, [token_seen, triple_seen]]), _SURROUNDINGS, _SURROUNDINGS
        ),
    ]


def _foreseen(tokens: I64, view: ModelView, top_logprobs: F64) -> F64:
    """[3, tokens]: how much the model expected, here, the token that comes 1, 2 and 3 places on.

    If it did, what stands in between was probably put in.
    """
    later_tokens = np.concatenate(shifted(tokens[None], 1, 2, 3))
    is_favourite = later_tokens[:, :, None] == view.favourites  # [3, tokens, TOP]
    strength = np.maximum(1 + top_logprobs / 6, 0)
    return (is_favourite * strength).max(axis=2) * 2


def _from_model(tokens: I64, view: ModelView, rivals: Rivals) -> list[Features]:
    logprobs = finite_logprobs(view)
    logprob = logprobs[:, 0]
    top_logprobs = logprobs[:, 1:]
    behind_best = np.maximum(top_logprobs[:, 0] - logprob, 0)
    lead_of_best = np.maximum(top_logprobs[:, 0] - top_logprobs[:, 1], 0)

    # What a sampler at the usual temperature saw, as far as the favourites show it
    cooled = np.exp((top_logprobs - top_logprobs[:, :1]) / TEMPERATURE)
    surprisal = behind_best / TEMPERATURE + np.log(cooled.sum(axis=1))
    is_likelier = top_logprobs > logprob[:, None] + 1e-4
    mass_above = (cooled * is_likelier).sum(axis=1) / cooled.sum(axis=1)

    # Three degrees of being a token that the model would not have chosen
    unlikely = np.minimum(behind_best, 4)
    strange = np.clip(behind_best - 2.5, 0, 1) * 3
    foreign = np.clip(behind_best - 6, 0, 1) * 5

    # A cold sampler takes the favourite more often than the model expects.
    coldness = 5 * ((behind_best < 1e-4) - np.exp(top_logprobs[:, 0]))

    # Without the prompt, an answer's opening surprises the model more than it did the sampler.
    places = np.arange(len(tokens))
    blind_opening = [2 * np.exp(-places / length) * (not view.prompted) for length in (12, 50)]

    log_odds = np.log(rivals.odds)
    of_token = [
        np.log(0.01 - logprob) / 2,
        np.log(0.01 + surprisal) / 2,
        logprob / 5,
        mass_above,
        np.exp(top_logprobs[:, 0]),
        np.log1p(lead_of_best),
        np.exp(top_logprobs).sum(axis=1),
        np.clip(log_odds, -8, 8) / 3,
        np.tanh(log_odds / 2),
        rivals.weights.max(axis=1),
        np.full(len(tokens), float(view.prompted)),
        *blind_opening,
    ]
    return [
        np.array(of_token),
        *shifted(np.log1p(behind_best)[None], -3, -2, -1, 0, 1, 2),
        *shifted(logprob[None] / 5, -1, 1),
        *shifted(_foreseen(tokens, view, top_logprobs), -2, -1, 0),
        mean_around(np.array([unlikely, strange, foreign])),
        mean_around(np.array([strange, foreign]), before=8, after=0) / 2,
        mean_around(np.array([unlikely, strange, foreign, coldness]), _SURROUNDINGS, _SURROUNDINGS),
        np.exp(top_logprobs[None, :, 1]) * 3,
    ]


def features(text: Candidate, rivals: Rivals | None) -> F32:
    """[tokens, features]: those of the text, then those of its view if it has one."""
    rows = _from_text(text)
    if text.view and rivals:
        rows += _from_model(text.tokens, text.view, rivals)
    return np.concatenate(rows, dtype=np.float32).T
