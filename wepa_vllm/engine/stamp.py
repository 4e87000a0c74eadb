"""What admission decided for a request, as it travels with the request to scheduler and workers."""

from dataclasses import dataclass
from typing import TypeAlias

from vllm.sampling_params import SamplingParams

_FIELD = "_wepa"  # of extra_args


@dataclass(frozen=True)
class Marked:
    key_id: str
    nonce: str
    # These are as in `Occasion`.
    sample: int = 0
    repeats: int = 0
    continued: int = 0
    reasons: bool = False


@dataclass(frozen=True)
class Unmarked:
    """Greedy, or opted out."""


@dataclass(frozen=True)
class Background:
    """The detector's request for logprobs: unmarked, and it gives way to others."""


Stamp: TypeAlias = Marked | Unmarked | Background
_KINDS: dict[str, type[Stamp]] = {kind.__name__: kind for kind in (Marked, Unmarked, Background)}
_BACKGROUND = [Background.__name__]


def put(params: SamplingParams, stamp: Stamp) -> None:
    """Stamp the parameters, in a new dict: a shallow clone still shares the caller's."""
    plain = [type(stamp).__name__, *vars(stamp).values()]  # vLLM sends it as msgpack
    params.extra_args = {**(params.extra_args or {}), _FIELD: plain}


def get(params: SamplingParams | None) -> Stamp | None:
    """The request's stamp, or None if it never met admission, as vLLM's warm-up. Never raises."""
    try:
        kind, *fields = ((params and params.extra_args) or {})[_FIELD]
        return _KINDS[kind](*fields)
    except (KeyError, TypeError, ValueError):
        return None


def is_background(params: SamplingParams | None) -> bool:
    """Whether `get` would give Background. It is asked of every request at each step."""
    arguments = params and params.extra_args
    return bool(arguments and arguments.get(_FIELD) == _BACKGROUND)
