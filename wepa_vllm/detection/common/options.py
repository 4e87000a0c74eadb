"""What a caller may choose for one detection. Each default stands here, and only here."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Literal, TypeAlias, get_args

from wepa_vllm.arguments import whole_number
from wepa_vllm.detection.common.prompt import Prompt

# Called often during long work, which it may end by raising.
Checkpoint: TypeAlias = Callable[[], None]
Method: TypeAlias = Literal["likelihood", "levenshtein"]
METHODS: tuple[Method, ...] = get_args(Method)
DEFAULT_METHOD: Method = "likelihood"
DEFAULT_ALPHA = 1e-3
DEFAULT_NULL_KEYS = 10_000
MAX_NULL_KEYS = 10_000_000


@dataclass(frozen=True)
class Options:
    method: str = DEFAULT_METHOD
    alpha: float = DEFAULT_ALPHA
    null_keys: int = DEFAULT_NULL_KEYS
    use_model: bool | None = None
    prompt: Prompt | None = None
    keys: Sequence[str] | None = None  # ids or names; None for all that are not revoked
    revoked_left_out: int = 0  # keys that a caller dropped before the detector could see them
    max_model_tokens: float = math.inf
    max_model_seconds: float = math.inf  # for all the texts of a call
    advance: Callable[[int], object] = lambda tokens: None  # told of the tokens done, now and then
    checkpoint: Checkpoint = lambda: None

    def reporting(self, share: float) -> "Options":
        """The same options, for work that counts as only this share of its tokens' progress."""
        return replace(self, advance=lambda tokens: self.advance(int(tokens * share)))

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise ValueError(f"method must be one of {', '.join(METHODS)}, not {self.method!r}")
        if not (isinstance(self.alpha, Real) and 0 < float(self.alpha) < 1):
            raise ValueError(f"alpha must be a number between 0 and 1, not {self.alpha!r}")
        whole_number("null_keys", self.null_keys, 1, MAX_NULL_KEYS)
        if self.keys is not None and (
            isinstance(self.keys, str) or not isinstance(self.keys, Sequence)
        ):
            raise ValueError("keys must be a list of ids or names")
