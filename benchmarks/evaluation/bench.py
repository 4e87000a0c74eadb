"""The large model's answers to one set of tasks, and our detector as an operator would run it."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from typing import Any

from testbed.batching import BatchedModel
from testbed.cached_model import CachedModel
from testbed.large_model import CONTEXT, Answer, LargeModel, Writer
from testbed.prompts import SMALL_MODEL, read_texts
from testbed.store import Store
from testbed.tasks import Task
from wepa_vllm import Detection
from wepa_vllm.detection.common.options import Options
from wepa_vllm.detection.common.prompt import Chat
from wepa_vllm.detection.evidence.pools import Pool
from wepa_vllm.detection.pipeline import Pipeline
from wepa_vllm.key import entry_of

# Which of the tasks an experiment takes. Each round of 50 has the whole mix.
ALL = slice(None)
ONE_ROUND = slice(50)
HALF_A_ROUND = slice(0, 50, 2)


class Reader(StrEnum):
    """What the detector has besides the text."""

    NONE = "text alone"
    SMALL = "with the small model"
    MODEL = "with the model"
    PROMPT = "and the prompt"


def tasks_for(reader: Reader | None) -> slice:
    """The tasks that a reader gets. With the prompt, each costs one more and longer pass."""
    return slice(100) if reader is Reader.PROMPT else ALL


@dataclass(frozen=True)
class Bench:
    model: LargeModel
    tasks: Sequence[Task]
    cache_of_small: Store

    @cached_property
    def small_model(self) -> BatchedModel:
        return BatchedModel(SMALL_MODEL)

    @cached_property
    def _small_reader(self) -> CachedModel:
        return CachedModel.of(SMALL_MODEL, self.cache_of_small, lambda: self.small_model)

    def answers(self, writer: Writer, kind: str | None = None, among: slice = ALL) -> list[Answer]:
        """To the tasks of one kind or of all, among some."""
        tasks = [task for task in self.tasks[among] if kind in (None, task.kind)]
        return self.model.answers(writer, tasks)

    def text(self, answer: Answer, tokens: int | None = None) -> str:
        return self.model.tokenizer.decode(answer.tokens[:tokens])

    def human_posts(self, count: int, tokens: int) -> list[str]:
        """Passages of news, from beyond the openings that the model summarised."""
        tokenizer = self.model.tokenizer
        articles = read_texts(self.model.data / "news.jsonl")
        rests = (tokenizer.ids(" ".join(each.split()[200:])) for each in articles)
        pieces = [ids[at : at + tokens] for ids in rests for at in (0, tokens)]
        return [tokenizer.decode(ids) for ids in pieces if len(ids) == tokens][:count]

    def pipeline(self, scheme: Any, reader: Reader = Reader.NONE) -> Pipeline:
        models = {Reader.NONE: None, Reader.SMALL: self._small_reader}
        model = models.get(reader, self.model.reader)
        return Pipeline.of([entry_of(scheme.key)], self.model.tokenizer, model, threads=1)

    def result(self, answer: Answer, text: str, reader: Reader = Reader.NONE) -> Detection:
        """For a text that was made of an answer, under that answer's key."""
        pipeline = self.pipeline(answer.scheme, reader)
        options = Options(prompt=Chat.of(answer.task.prompt) if reader is Reader.PROMPT else None)
        return pipeline.test([pipeline.tokenize(text)], options)[0]

    def ours(self, answer: Answer, text: str, reader: Reader = Reader.NONE) -> float:
        return self.result(answer, text, reader).log10_p_value

    def theirs(self, answer: Answer, text: str) -> float:
        """log10 p from the scheme's own detector."""
        return answer.scheme.log10_p(self.model.tokenizer.ids(text))

    def pooled(self, scheme: Any, texts: list[str], reader: Reader = Reader.NONE) -> float:
        pipeline = self.pipeline(scheme, reader)
        found = pipeline.score(pipeline.tokenize_all(texts), Options())
        return pipeline.test_pool(Pool.of(found), Options()).log10_p_value

    def read_whole_answers(self) -> None:
        """The model is causal, so its view of an answer then serves for each beginning of it."""
        for answer in self.answers(CONTEXT):
            self.result(answer, self.text(answer), Reader.MODEL)
