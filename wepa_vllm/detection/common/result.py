"""What detection returns. The HTTP API and a scan's columns are derived from `Detection`."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace
from typing import Literal, TypeAlias

from wepa_vllm.detection.common.options import DEFAULT_METHOD, Method

Outcome: TypeAlias = Literal["watermarked", "not_found", "too_little_text"]

# For a field that would help to forge or remove the mark, and that a caller who gets only verdicts
# therefore does not see.
_DETAIL = {"is_detail": True}


@dataclass(frozen=True)
class Span:
    """A stretch of the input as it was sent. Ends are exclusive.

    `start` and `end` count characters (code points), and are None when the input was token ids.
    """

    start: int | None
    end: int | None
    token_start: int
    token_end: int
    key_id: str | None = field(default=None, compare=False)  # whose mark it is
    key_name: str | None = field(default=None, compare=False)


@dataclass(frozen=True)
class Note:
    """Why a result may say less than it seems to. `code` is for programs, and `text` for people."""

    code: str
    text: str


@dataclass(frozen=True)
class Detection:
    watermarked: bool
    # The chance of this much evidence in a text made without the keys, all searching included.
    p_value: float = field(metadata=_DETAIL)
    log10_p_value: float = field(metadata=_DETAIL)  # stays exact where p_value underflows to 0
    num_tokens: int
    key_id: str | None = None  # the key that matched best
    spans: list[Span] = field(default_factory=list, metadata=_DETAIL)  # the likelihood test only
    method: Method = DEFAULT_METHOD
    used_model: bool = False
    note: str | None = None  # the texts of `notes`, joined
    # The levenshtein test only:
    distance: float | None = field(default=None, metadata=_DETAIL)
    z_score: float | None = field(default=None, metadata=_DETAIL)
    p_value_bound: float | None = field(default=None, metadata=_DETAIL)

    key_name: str | None = None  # of `key_id`, if it has one
    key_ids: list[str] = field(default_factory=list)  # all keys that matched, the best first
    # In plain words, what had been done to the text and was undone before the test.
    undone: list[str] = field(default_factory=list, metadata=_DETAIL)
    # Tells a miss that says something from one in a text where the mark could hardly have shown.
    outcome: Outcome = "not_found"
    notes: list[Note] = field(default_factory=list)
    # Words in the spans that the model would hardly have drawn. None if it took no part, or if
    # nothing matched. An empty list does not show that the text is untouched.
    doubted: list[Span] | None = field(default=None, metadata=_DETAIL)
    tokenizer: str | None = None  # the one that matched best, if the detector has several


DETAILS = frozenset(each.name for each in fields(Detection) if each.metadata.get("is_detail"))


def joined(notes: Iterable[Note]) -> str | None:
    return "; ".join(note.text for note in notes) or None


def with_notes(result: Detection, more: Iterable[Note]) -> Detection:
    notes = [*result.notes, *more]
    return replace(result, notes=notes, note=joined(notes)) if notes else result
