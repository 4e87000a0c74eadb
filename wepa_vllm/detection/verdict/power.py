"""A test's power: the chance that it would have found these texts, had a key marked them.

No secret enters here. The constants were set on the tuning prompts.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from wepa_vllm.detection.evidence.interface import SearchCost
from wepa_vllm.detection.expectation import entropy
from wepa_vllm.detection.text.candidates import Candidate

_SHARPNESS = 2.5  # the odds grow as this power of the evidence to expect
# The share of `entropy.nats` to count on. Without the prompt, a model takes for a free choice
# whatever the answer copied from there, so its view misleads most.
_TRUST = 0.9
_TRUST_WITHOUT_PROMPT = 0.43
_ENOUGH_TOKENS = 20_000  # to look at


def _nats(text: Candidate) -> float:
    trust = _TRUST_WITHOUT_PROMPT if text.view and not text.view.prompted else _TRUST
    return trust * float(entropy.nats(text.part(slice(0, _ENOUGH_TOKENS))).sum())


@dataclass(frozen=True)
class Room:
    """How much evidence a mark would have left in one text, or in each of a pool."""

    nats: list[float]
    nats_per_token: float

    @classmethod
    def of(cls, texts: Sequence[Candidate]) -> "Room":
        """Measure the texts. A copy of one adds nothing."""
        distinct = {text.tokens.tobytes(): text for text in texts if len(text.tokens)}.values()
        nats = [_nats(text.passing_copy()) for text in distinct]
        tokens = sum(min(len(text.tokens), _ENOUGH_TOKENS) for text in distinct)
        return cls(nats, sum(nats) / tokens if tokens else math.inf)

    def power(self, cost: SearchCost, log_alpha: float) -> float:
        """The power under a key that has this cost, and this much of alpha."""
        if not self.nats:
            return 0.0
        own = [each * cost.efficiency for each in self.nats]
        needed = cost.nats - log_alpha
        ratio = max(own) / (needed + math.log(len(own)))
        if cost.nats_in_a_pool is not None and len(own) > 1:
            together = sum(max(0.0, each - cost.nats_in_a_pool) for each in own)
            ratio = max(ratio, (together + cost.nats_in_a_pool) / needed)
        odds = ratio**_SHARPNESS
        return float(odds / (1 + odds))
