"""The fit for context keys: the most evidence from each token, in the state that truly marked it.

A mark does not change a text's distribution, so answers that a ring marked serve here as well.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from fitting import training
from fitting.examples import FOREIGN, Example
from testbed.inputs import tokenize
from wepa_kernels.layout import GUESSES, LONGEST_CONTEXT, U64, Flags
from wepa_kernels.reference.guesses import tokens_before
from wepa_vllm.detection.evidence.context import prior, states
from wepa_vllm.detection.evidence.context.prior import Regime
from wepa_vllm.detection.evidence.ring.prior import Regime as Handling
from wepa_vllm.detection.expectation.network import EDITS
from wepa_vllm.detection.expectation.rivals import rivals
from wepa_vllm.detection.text.candidates import Candidate
from wepa_vllm.detection.text.traits import boundaries
from wepa_vllm.requests import FRESH_SHARE, FRESH_START

feature_names = prior.feature_names
# Examples are labelled with the ring's regimes.
_REGIMES = {
    Handling.UNTOUCHED: Regime.UNTOUCHED,
    Handling.LIGHT_EDITS: Regime.LIGHT_EDITS,
    Handling.HEAVY_EDITS: Regime.HEAVY_EDITS,
    Handling.REFORMATTED: Regime.MOVED,
    Handling.SENTENCE_EDITS: Regime.MOVED,
    Handling.HOT: Regime.HOT,
    Handling.HOT_EDITED: Regime.HOT_EDITED,
    Handling.UNFAMILIAR: Regime.HOT_EDITED,
}


@dataclass(frozen=True)
class Tokens(training.Tokens):
    marked_in: Tensor  # [tokens, 2] the chance that its own state, and the longer, is the true one
    usable: Tensor  # [tokens, 2]
    intact: Tensor  # [tokens] whether the token still follows the four tokens that were new then


def _own_and_longer(text: Candidate) -> tuple[U64, Flags]:
    """[tokens, 2] the two states that the network judges, and whether each can be offered."""
    found = states.of_text(text)
    own = found.is_new.argmax(axis=1)[:, None]
    both = np.take_along_axis(found.digests, np.minimum(own + np.arange(2), GUESSES - 1), axis=1)
    return both, np.arange(2) < found.is_new.sum(axis=1, keepdims=True)


def _columns(example: Example) -> training.Columns:
    candidate = example.candidate
    origins = example.origins
    written = example.answer.tokens
    as_written = tokenize(written, None).sent
    own_and_longer, usable = _own_and_longer(candidate)
    true_states = _own_and_longer(as_written)[0][origins, :1]
    is_true = (own_and_longer == true_states) & usable
    keyed = (origins >= FRESH_START) * (1 - FRESH_SHARE)

    before = tokens_before(candidate.tokens, LONGEST_CONTEXT)
    intact = (before == tokens_before(written, LONGEST_CONTEXT)[origins]).all(axis=1)
    intact &= as_written.repeats.counts[LONGEST_CONTEXT - 1, origins] == 0

    regime = _REGIMES[example.regime]
    if example.is_cold:
        regime = Regime.COLD if regime is Regime.UNTOUCHED else Regime.COLD_CHANGED
    opponents = rivals(candidate.tokens, candidate.view) if candidate.view else None
    at_boundary = boundaries(candidate.traits)
    columns = training.race_columns(example, opponents) | {
        "features": prior.all_features(candidate, at_boundary, opponents),
        "regimes": np.full(len(origins), int(regime)),
        "marked_in": (is_true * keyed[:, None]).astype(np.float32),
        "usable": usable,
        "intact": (intact & (origins >= LONGEST_CONTEXT)).astype(np.float32),
    }
    return {name: column[origins != FOREIGN] for name, column in columns.items()}


def tokens(examples: Iterable[Example]) -> Tokens:
    return Tokens.of(map(_columns, examples))


def _mean_log(ratios: Tensor) -> Tensor:
    return (ratios + 1e-6).log().mean(1)


class Student(training.Student):
    def _nats(self, logits: Tensor, marked: Tensor, other: Tensor, batch: Tokens) -> Tensor:
        """[2, tokens] under a context key, and under a key with one state for each token.

        `marked` and `other` are [tokens, draws]: ratios in the true state, and in unrelated ones.
        """
        edits = logits[:, EDITS]
        own, longer, neither = edits[:, prior.STATE_LOGITS].softmax(1).T[:, :, None]
        neither = neither + longer * ~batch.usable[:, 1:]
        longer = longer * batch.usable[:, 1:]
        another = other.roll(1, dims=1)
        cases = [
            own * marked + longer * other + neither,
            own * other + longer * marked + neither,
            own * other + longer * another + neither,
        ]
        chances = torch.cat([batch.marked_in, 1 - batch.marked_in.sum(1, keepdim=True)], dim=1)
        with_guesses = sum(chances[:, n] * _mean_log(cases[n]) for n in range(len(cases)))

        whole = edits[:, prior.INTACT_LOGIT, None].sigmoid()
        in_one_state = torch.where(batch.intact[:, None] > 0, marked, other)
        return torch.stack([with_guesses, _mean_log(whole * in_one_state + 1 - whole)])

    def forward(self, batch: Tokens) -> Tensor:
        logits, racing = self.logits(batch)
        noises = training.noise_given(batch.racers), training.noise_given(0 * batch.racers)
        alone = self._nats(logits, *(self.ratios_alone(logits, n) for n in noises), batch)
        if not self.with_model:
            return alone * torch.tensor([[1], [0.3]])
        raced = self._nats(logits, *(self.ratios_raced(logits, n, batch) for n in noises), batch)
        race = racing.sigmoid()
        chosen = race * raced + (1 - race) * alone
        # The choice between the two must be able to change its mind.
        return torch.stack([chosen[0], 0.3 * chosen[1] + 0.2 * (alone[0] + raced[0])])
