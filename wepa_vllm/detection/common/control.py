"""What whoever runs a detection sets for it: its limits, its progress bar and its way out."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TypeAlias

# Called often during long work, which it may end by raising.
Checkpoint: TypeAlias = Callable[[], None]


@dataclass(frozen=True)
class Control:
    checkpoint: Checkpoint = lambda: None
    advance: Callable[[int], object] = lambda tokens: None  # told of the tokens done, now and then
    max_model_tokens: float = math.inf
    max_model_seconds: float = math.inf  # for all the texts of a call, from `began` on

    began: float = field(default_factory=time.monotonic)

    def reporting(self, share: float) -> "Control":
        """A control for work that counts as only this share of its tokens' progress."""
        return replace(self, advance=lambda tokens: self.advance(int(tokens * share)))


UNLIMITED = Control()
