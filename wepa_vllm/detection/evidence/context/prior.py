"""Which tokens likely carry a mark, and in which of their states, before any key is looked at.

Under an unrelated key, the evidence has mean at most 1 because

1. every distribution here sums to at most 1, and every ratio table has mean at most 1;
2. they depend on the text and the key's shape, never on its secret;
3. after `claiming`, no two cells share a noise value, so the factors of a product are independent.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from wepa_kernels import cpu
from wepa_kernels.layout import F32, F64, GUESSES, I64, U8, ContextPrior
from wepa_vllm.detection.evidence.context.compositions import Mix, new_answer_within, seam_odds
from wepa_vllm.detection.evidence.context.states import States
from wepa_vllm.detection.expectation import components, network
from wepa_vllm.detection.expectation.features import features, mean_around, names
from wepa_vllm.detection.expectation.mixtures import UNDER_ONE, expectation, softmax
from wepa_vllm.detection.expectation.rivals import Rivals, finite_logprobs, rivals
from wepa_vllm.detection.text.candidates import Candidate
from wepa_vllm.detection.text.traits import boundaries

# The network's EDITS outputs: the logits of a token's own state, a longer one and neither, then the
# logit that edits left the token and the four before it in a row.
STATE_LOGITS = slice(0, 3)
INTACT_LOGIT = 3
GUESS_FLOOR = 3e-3  # so that the network rules out no edit


class Regime(IntEnum):
    """What may have happened to a text."""

    UNTOUCHED = 0
    LIGHT_EDITS = 1
    HEAVY_EDITS = 2
    MOVED = 3  # an excerpt, reordered or reformatted
    COLD = 4  # more predictable than it looks: a low temperature, or a large model that is not seen
    COLD_CHANGED = 5
    HOT = 6  # sampled at temperature 1
    HOT_EDITED = 7


# These chances, one for each regime, are judgements of what is common. They affect power alone.
_SHARES = np.array([0.2, 0.1, 0.07, 0.11, 0.24, 0.18, 0.05, 0.05]) * UNDER_ONE
_SHARES_WITH_MODEL = np.array([0.3, 0.16, 0.12, 0.2, 0.08, 0.04, 0.05, 0.05]) * UNDER_ONE

# (the states, the network's EDITS, `seam_odds`) -> `ContextPrior.guesses`
StateChances = Callable[[States, F32, F64], F32]


@dataclass(frozen=True)
class Prior:
    chain: ContextPrior  # the Markov chain, as the kernels take it
    states: States
    racers: I64  # [tokens, 1 + rivals] each token's id, then those of its rivals
    weights: F32  # [tokens, GUESSES, rivals] as in Rivals
    seam_odds: F64  # [tokens]


def regime_shares(with_model: bool) -> F64:
    return _SHARES_WITH_MODEL if with_model else _SHARES


def _since_boundary(at_boundary: U8) -> I64:
    places = np.arange(len(at_boundary))
    return places - np.maximum.accumulate(np.where(at_boundary, places, 0))


def feature_names(with_model: bool) -> list[str]:
    """The name of each column of `all_features`."""
    own = ["in_first_2", "in_first_4", "in_first_6", "place"]
    own += [f"since_boundary_{count}" for count in range(4)]
    return names(with_model) + own + ["mean_best_prob"] * with_model


def all_features(text: Candidate, at_boundary: U8, opponents: Rivals | None) -> F32:
    """[tokens, features]: those that all kinds share, and those that bear on a token's context."""
    places = np.arange(len(text.tokens))
    rows = [
        places < np.array([[2], [4], [6]]),  # an answer opens with noise from its nonce
        np.minimum(places, 256)[None] / 128 - 1,
        # Moving a sentence breaks the contexts that reach over its start.
        _since_boundary(at_boundary) == np.arange(4)[:, None],
    ]
    if text.view:
        of_favourite = np.exp(finite_logprobs(text.view)[:, 1])
        rows.append(mean_around(of_favourite[None] * 6 - 4))
    more = np.concatenate(rows, dtype=np.float32).T
    return np.concatenate([features(text, opponents), more], axis=1)


def by_size(states: States, edits: F32, seam_odds: F64) -> F32:
    """The chances of a context key's guesses."""
    judged = softmax(edits[:, STATE_LOGITS], GUESS_FLOOR)
    forgotten = new_answer_within(seam_odds, states.distances)
    return cpu.guesses.chances(judged, states.distances, states.is_new, forgotten)


def expect(text: Candidate, states: States, state_chances: StateChances, mix: Mix) -> Prior:
    """The prior for a text. Until it has been through `claiming`, it may offer a value twice."""
    tokens = text.tokens
    view = text.view
    opponents = rivals(tokens, view) if view else None
    at_boundary = boundaries(text.traits)
    inputs = all_features(text, at_boundary, opponents)
    logits = network.network(__package__, view is not None, feature_names)(inputs)
    expected = expectation(logits, at_boundary, opponents)
    odds = seam_odds(text.traits, at_boundary)
    chain = ContextPrior(
        components=components.of_races().ratios,
        chosen=expected.chosen,
        mixtures=expected.mixtures,
        guesses=state_chances(states, logits[:, network.EDITS], odds),
        offered=states.is_new | (states.distances > 0),
        seams=mix.seams(odds),
    )
    if expected.rivals is None:
        no_rivals = np.zeros((len(tokens), GUESSES, 0), np.float32)
        return Prior(chain, states, tokens[:, None].copy(), no_rivals, odds)
    racers = np.column_stack([tokens, expected.rivals.tokens])
    weights = expected.rivals.weights.astype(np.float32)[:, None].repeat(GUESSES, axis=1)
    return Prior(chain, states, racers, weights, odds)
