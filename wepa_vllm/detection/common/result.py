"""What detection returns."""

from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from wepa_vllm.detection.common.options import DEFAULT_METHOD

Outcome: TypeAlias = Literal["watermarked", "not_found", "too_little_text"]


@dataclass(frozen=True)
class Span:
    """A marked stretch of the input as it was sent. Ends are exclusive.

    `start` and `end` count characters (code points), and are None when the input was token ids.
    """

    start: int | None
    end: int | None
    token_start: int
    token_end: int
    key_id: str | None = field(default=None, compare=False)  # whose mark it is
    key_name: str | None = field(default=None, compare=False)


@dataclass(frozen=True)
class Detection:
    watermarked: bool
    # The chance of this much evidence in a text made without the keys, all searching included.
    p_value: float
    log10_p_value: float  # stays exact where p_value underflows to 0
    num_tokens: int
    key_id: str | None = None  # the key that matched best
    spans: list[Span] = field(default_factory=list)  # the likelihood test only
    method: str = DEFAULT_METHOD
    used_model: bool = False
    note: str | None = None  # for people: why the result may say less than it seems to
    # The levenshtein test only:
    distance: float | None = None
    z_score: float | None = None
    p_value_bound: float | None = None

    key_name: str | None = None  # of `key_id`, if it has one
    key_ids: list[str] = field(default_factory=list)  # all keys that matched, the best first
    # In plain words, what had been done to the text and was undone before the test.
    undone: list[str] = field(default_factory=list)
    # Tells a miss that says something from one in a text where the mark could hardly have shown.
    outcome: Outcome = "not_found"
