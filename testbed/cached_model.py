"""A model whose views are kept on disk."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from transformers import AutoConfig, AutoTokenizer

from testbed.store import Store
from wepa_vllm.detection.common.control import Checkpoint
from wepa_vllm.detection.common.prompt import Prompt
from wepa_vllm.detection.common.view import TOP, ModelView
from wepa_vllm.detection.models import local
from wepa_vllm.detection.models.protocol import Pass


def _as_json(view: ModelView) -> list[Any]:
    return [view.logprobs.astype(float).round(4).tolist(), view.favourites.tolist()]


class CachedModel:
    """The model is causal, so a pass also serves all that it begins with."""

    max_length = 2048

    def __init__(
        self, store: Store, tokenizer: Any, vocabulary: int, load: Callable[[], Any]
    ) -> None:
        """`load` gives a model with a `score` method. It is called when a view is first missing."""
        self._store, self._tokenizer, self._load = store, tokenizer, load
        self.vocabulary = vocabulary
        self._seen: dict[tuple[int, ...], list[tuple[list[int], ModelView]]] = defaultdict(list)

    @classmethod
    def of(cls, name: str, store: Store, load: Callable[[], Any]) -> "CachedModel":
        vocabulary = AutoConfig.from_pretrained(name).get_text_config().vocab_size
        return cls(store, AutoTokenizer.from_pretrained(name), vocabulary, load)

    @cached_property
    def _model(self) -> Any:
        return self._load()

    def render(self, prompt: Prompt, checkpoint: Checkpoint) -> list[int]:
        return local.render(self._tokenizer, prompt)

    def score(self, passes: Sequence[Pass], checkpoint: Checkpoint) -> Iterator[ModelView]:
        return map(self._view, passes)

    def keep(self, wanted: Pass, view: ModelView) -> None:
        """Store a view that came for free, as while the text was generated."""
        self._store.get("view", (wanted, TOP), lambda: _as_json(view))

    def _view(self, wanted: Pass) -> ModelView:
        def compute() -> list[Any]:
            (view,) = self._model.score([wanted], lambda: None)
            return _as_json(view)

        alike = self._seen[tuple(wanted.ids[: len(wanted.ids) - wanted.scored + 1])]
        for ids, view in alike:
            same_context = len(ids) - len(view.logprobs) == len(wanted.ids) - wanted.scored
            if same_context and ids[: len(wanted.ids)] == wanted.ids:
                return view[: wanted.scored]
        logprobs, favourites = self._store.get("view", (wanted, TOP), compute)
        alike.append((wanted.ids, ModelView(np.array(logprobs, np.float32), np.array(favourites))))
        return alike[-1][1]
