"""What a caller may choose for one detection. Each default stands here, and only here."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Literal, TypeAlias, get_args

from wepa_vllm.arguments import whole_number
from wepa_vllm.detection.common.prompt import Prompt

Method: TypeAlias = Literal["likelihood", "levenshtein"]
METHODS: tuple[Method, ...] = get_args(Method)
DEFAULT_METHOD: Method = "likelihood"
DEFAULT_ALPHA = 1e-3
DEFAULT_NULL_KEYS = 10_000
MAX_NULL_KEYS = 10_000_000


@dataclass(frozen=True)
class Options:
    method: Method = DEFAULT_METHOD
    alpha: float = DEFAULT_ALPHA
    null_keys: int = DEFAULT_NULL_KEYS
    use_model: bool | None = None
    prompt: Prompt | None = None
    keys: Sequence[str] | None = None  # ids or names; None for all that are not revoked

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
