"""What detection asks of a language model, wherever it runs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from wepa_vllm.detection.common.control import Checkpoint
from wepa_vllm.detection.common.prompt import Prompt
from wepa_vllm.detection.common.view import ModelView

# The extra argument by which a request tells our plugin that it only asks for a view. A stock
# server ignores it, and so does our earlier release, which refuses unknown names with "wepa_".
VIEW_ARGUMENT = "wepa-view"
# A server that answers a GET here paces such requests, and survives them beside LoRA adapters.
VIEWS_ROUTE = "/v1/watermark/views"


@dataclass(frozen=True)
class Pass:
    """One run of the model."""

    ids: list[int]
    scored: int  # how many of the last ids to give logprobs for


class ModelUnavailable(Exception):
    """The model cannot help with this text; detection goes on without it."""


class LanguageModel(Protocol):
    @property
    def vocabulary(self) -> int: ...

    @property
    def max_length(self) -> int:
        """The most ids in a pass."""

    def render(self, prompt: Prompt, checkpoint: Checkpoint) -> list[int]:
        """The ids that the sampler saw before its first token. May raise BadPrompt."""

    def score(self, passes: Sequence[Pass], checkpoint: Checkpoint) -> Iterator[ModelView]:
        """A view for each pass, in order. Later passes may be under way meanwhile."""


@runtime_checkable
class Catalogue(Protocol):
    """A model on a server that may have others: further names for it, and LoRA adapters."""

    def names(self, checkpoint: Checkpoint) -> list[str]:
        """All that the server's /v1/models lists."""

    def named(self, name: str) -> LanguageModel: ...
