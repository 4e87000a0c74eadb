"""Whom each token had to beat, as far as the model's favourites show it."""

from dataclasses import dataclass

import numpy as np

from wepa_kernels.layout import F32, F64, I64
from wepa_vllm.detection.common.view import ModelView

# The sampler's settings are unknown, so these common ones stand in for them.
TEMPERATURE = 0.7
_TOP_P = 0.9
_BEYOND_TOP_P = 0.15  # the share of its weight that a rival keeps where top-p would have cut it
_IMPOSSIBLE = -30  # a logprob


@dataclass(frozen=True)
class Rivals:
    tokens: I64  # [tokens, TOP]
    weights: F32  # [tokens, TOP] each row sums to 1, or is 0 for a token that races alone
    odds: F64  # [tokens] of the token against all its rivals

    def __getitem__(self, part: slice) -> "Rivals":
        return Rivals(self.tokens[part], self.weights[part], self.odds[part])


def finite_logprobs(view: ModelView) -> F64:
    """The view's logprobs, with NaN and all that is impossible raised to a finite floor."""
    logprobs = np.nan_to_num(view.logprobs.astype(np.float64), nan=_IMPOSSIBLE)
    return np.clip(logprobs, _IMPOSSIBLE, 0)


def rivals(tokens: I64, view: ModelView) -> Rivals:
    """Weigh each token's rivals as a sampler with common settings would have."""
    logprobs = finite_logprobs(view)
    cooled = np.exp((logprobs - logprobs.max(axis=1, keepdims=True)) / TEMPERATURE)
    of_token = cooled[:, 0]
    of_favourites = cooled[:, 1:]

    # The tokens beyond the favourites, each taken to be about half as likely as the last of them
    unseen_mass = np.maximum(1 - np.exp(logprobs[:, 1:]).sum(axis=1), 0)
    cooling_of_last = of_favourites[:, -1] * np.exp(-logprobs[:, -1])
    of_unseen = cooling_of_last * unseen_mass * 0.5 ** (1 / TEMPERATURE - 1)

    mass_above = np.cumsum(of_favourites, axis=1) - of_favourites
    share_above = mass_above / (of_favourites.sum(axis=1) + of_unseen)[:, None]
    passed_top_p = (share_above < _TOP_P) | (of_favourites >= of_token[:, None])
    weights = of_favourites * np.where(passed_top_p, 1, _BEYOND_TOP_P)

    # Each racer needs noise of its own, whatever a remote server sends.
    racers = np.column_stack([tokens, view.favourites])
    repeated = np.tril(racers[:, :, None] == racers[:, None, :], -1).sum(axis=2) > 0
    weights[repeated[:, 1:] | (logprobs[:, 1:] <= _IMPOSSIBLE)] = 0

    total = np.maximum(weights.sum(axis=1), 1e-30)
    shares = (weights / total[:, None]).astype(np.float32)
    return Rivals(view.favourites, np.where(shares > 1e-12, shares, 0), of_token / total)
