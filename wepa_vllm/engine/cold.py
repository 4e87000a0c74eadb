"""Requests that leave the sampler too little choice to carry a mark."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from vllm.sampling_params import SamplingParams

# Up to these, nearly every position has one token left.
GREEDY_TEMPERATURE = 0.1
_GREEDY_CUT = 0.1
# A floor also widens a cut that is tighter than this, to what is common.
_TIGHT_CUT = 0.5
_COMMON_TOP_P = 0.9


def is_greedy(params: SamplingParams) -> bool:
    return bool(params.temperature < 1e-5 or params.top_k == 1)


def leaves_no_choice(params: SamplingParams) -> bool:
    if params.temperature <= GREEDY_TEMPERATURE or params.top_k == 1:
        return True
    has_one_token = len(params.allowed_token_ids or ()) == 1
    return bool(has_one_token or params.top_p <= _GREEDY_CUT or params.min_p >= 1 - _GREEDY_CUT)


@dataclass(frozen=True)
class Floor:
    temperature: float
    refuses: bool  # colder requests, which are otherwise served with `changes`

    def changes(self, params: SamplingParams) -> dict[str, float]:
        """The settings that are too cold, each with the value that takes its place."""
        changes: dict[str, float] = {}
        if params.temperature < self.temperature:
            changes["temperature"] = self.temperature
        if params.top_k == 1:
            changes["top_k"] = 0
        if params.top_p < _TIGHT_CUT:
            changes["top_p"] = _COMMON_TOP_P
        if params.min_p > _TIGHT_CUT:
            changes["min_p"] = 0.0
        # A greedy request never meant to reach the tail, and vLLM drops its cuts at temperature 0.
        if is_greedy(params) and params.top_p == 1:
            changes["top_p"] = _COMMON_TOP_P
        return changes

    def refusal(self) -> str:
        return (
            f"this server watermarks its answers, which needs a temperature of "
            f"{self.temperature:g} or more, a top_p of {_TIGHT_CUT} or more, a min_p of "
            f"{_TIGHT_CUT} or less, and a top_k other than 1"
        )


def changed(params: SamplingParams, changes: Mapping[str, float]) -> SamplingParams:
    """A copy with these settings, or the same object if there are none."""
    if not changes:
        return params
    params = params.clone()
    for name, value in changes.items():
        setattr(params, name, value)
    params.__dict__.pop("sampling_type", None)  # cached from the temperature
    return params
