"""A model, with the examples that its answers give."""

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

from transformers import AutoConfig, AutoTokenizer

from fitting import answers, views
from fitting.examples import Editor, Example, examples
from testbed.cached_model import CachedModel
from testbed.model import Model
from testbed.store import Store
from wepa_vllm.detection.models.local import LocalModel
from wepa_vllm.detection.text.tokenizer import TextTokenizer

_TEXT_COPIES = 6  # with other edits each; examples without a view cost next to nothing


class Source:
    def __init__(self, name: str, cache: Path, groups: list[answers.Group]) -> None:
        self._name = name
        store = Store(cache, name)
        tokenizer = AutoTokenizer.from_pretrained(name)
        vocabulary = AutoConfig.from_pretrained(name).get_text_config().vocab_size
        self._tokenizer = TextTokenizer(tokenizer)
        self._viewing = CachedModel(
            store, tokenizer, vocabulary, lambda: LocalModel(self._model.network)
        )
        self.answers = [
            answer for group in groups for answer in group.answers(lambda: self._model, store)
        ]
        self.editor = Editor(self._tokenizer, self.answers)

    @cached_property
    def _model(self) -> Model:
        return Model(self._name)

    def as_seen(self, plain: Iterator[Example], with_model: bool) -> Iterator[Example]:
        if with_model:
            return views.viewed(plain, self._viewing, self._tokenizer)
        return views.some_without_tokenizer(plain)

    def examples(self, with_model: bool) -> Iterator[Example]:
        copies = range(1 if with_model else _TEXT_COPIES)
        plain = (
            example
            for copy in copies
            for example in examples(self.editor, self.answers, copy, with_model)
        )
        return self.as_seen(plain, with_model)
