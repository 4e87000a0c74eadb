"""The mix of writers, readers, tasks and temperatures that the networks are fitted on."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from pathlib import Path

from fitting import answers, examples, views
from fitting.answers import Answer, Group
from fitting.examples import Editor, Example
from testbed.batching import BatchedModel
from testbed.cached_model import CachedModel
from testbed.large_model import LargeModel
from testbed.model import Model, Sampling
from testbed.prompts import as_chat
from testbed.store import Store
from testbed.tasks import Task
from wepa_vllm.detection.text.tokenizer import TextTokenizer

_COLD = Sampling(0.3, 0.9)
_TEXT_COPIES = 4  # with other edits each; examples without a view cost next to nothing
_LARGE_WEIGHT = 2  # how often the large model's untouched answers count, as they are few and dear
_QUANTISED_BITS = 4


def _cold(some: Iterable[Example]) -> Iterator[Example]:
    return (replace(each, is_cold=True) for each in some)


@dataclass(frozen=True)
class Mix:
    small: str  # a model's folder or name
    cache: Path
    prompts: list[str]  # for chat
    large: LargeModel  # which shares the small one's tokenizer
    tasks: Sequence[Task]

    @cached_property
    def _tokenizer(self) -> TextTokenizer:
        return TextTokenizer(self.small)

    @cached_property
    def _writer(self) -> Model:
        return Model(self.small)

    @cached_property
    def _reader(self) -> CachedModel:
        return CachedModel.of(
            self.small, Store(self.cache, self.small), lambda: BatchedModel(self.small)
        )

    @cached_property
    def _quantised_reader(self) -> CachedModel:
        store = Store(self.cache, f"{self.small}-{_QUANTISED_BITS}-bits")
        return CachedModel.of(self.small, store, lambda: BatchedModel(self.small, _QUANTISED_BITS))

    def _written(self, groups: list[Group]) -> list[Answer]:
        store = Store(self.cache, self.small)
        return [each for group in groups for each in group.answers(lambda: self._writer, store)]

    def _seen(self, plain: Iterable[Example], reader: CachedModel | None) -> Iterator[Example]:
        if reader is None:
            return views.some_without_tokenizer(plain)
        return views.viewed(plain, reader, self._tokenizer)

    def _few_forms(self, some: list[Answer], copy: int) -> Iterator[Example]:
        editor = Editor(self._tokenizer, some)
        yield from map(editor.untouched, some)
        yield from examples.edited(editor, some, copy)
        yield from examples.moved(editor, some[copy % 2 :: 2], copy // 2)

    def _of_chat(self, with_model: bool, copy: int) -> Iterator[Example]:
        """The small model at many temperatures, in all forms."""
        reader = self._reader if with_model else None
        warm = self._written(answers.of_all_temperatures(self.prompts))
        editor = Editor(self._tokenizer, warm)
        forms = examples.examples(editor, warm, copy, with_model)
        moved = examples.moved(editor, warm[: len(self.prompts) // 2], copy)
        yield from self._seen(chain(forms, moved), reader)
        # A low temperature shows in no view.
        cold = self._written([Group(_COLD, list(map(as_chat, self.prompts[::3])), 96)])
        yield from _cold(self._seen(self._few_forms(cold, copy), reader))

    @cached_property
    def small_on_tasks(self) -> list[Answer]:
        small = LargeModel(self.small, self.large.data, self.cache, self.cache / "answers")
        return answers.to_tasks(small, self.tasks[::3])

    @cached_property
    def large_on_tasks(self) -> list[Answer]:
        return answers.to_tasks(self.large, self.tasks)

    def _of_tasks_alone(self, copy: int) -> Iterator[Example]:
        yield from self._seen(self._few_forms(self.small_on_tasks, copy), None)
        large = list(_cold(self._seen(self._few_forms(self.large_on_tasks, copy), None)))
        yield from large
        yield from examples.beginnings(large, copy)

    def _of_tasks_viewed(self) -> Iterator[Example]:
        small, large = self.small_on_tasks, self.large_on_tasks
        editor = Editor(self._tokenizer, large)
        yield from self._seen(map(editor.untouched, small), self._reader)
        yield from self._seen(map(editor.untouched, small[::2]), self._quantised_reader)
        yield from _cold(self._seen(self._few_forms(large[::2], 0), self._reader))
        own = self.large.reader
        whole = list(self._seen(list(map(editor.untouched, large)) * _LARGE_WEIGHT, own))
        yield from whole
        for copy in range(_LARGE_WEIGHT):
            yield from examples.beginnings(whole, copy)
        yield from views.viewed(examples.edited(editor, large[::3], 0), own, self._tokenizer, False)

    def examples(self, with_model: bool) -> list[Example]:
        copies = range(1 if with_model else _TEXT_COPIES)
        found = [each for copy in copies for each in self._of_chat(with_model, copy)]
        if with_model:
            found += self._of_tasks_viewed()
        else:
            found += (each for copy in copies for each in self._of_tasks_alone(copy))
        return found

    def typical(self, with_model: bool) -> list[Example]:
        """Untouched answers to the tasks, as a detector with their own model sees them."""
        large, small = self.large_on_tasks, self.small_on_tasks[::2]
        untouched = Editor(self._tokenizer, large).untouched
        if not with_model:
            return list(self._seen([*_cold(map(untouched, large)), *map(untouched, small)], None))
        of_large = self._seen(map(untouched, large), self.large.reader)
        return [*of_large, *self._seen(map(untouched, small), self._reader)]
