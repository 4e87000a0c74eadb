"""The large model's answers. They take hours to generate, so their ids are kept."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch

from testbed import tasks
from testbed.batching import BatchedModel, Request
from testbed.cached_model import CachedModel
from testbed.marking import WepaContext
from testbed.model import CHAT, Sampler, Sampling
from testbed.store import Store
from testbed.tasks import Task
from wepa_vllm.detection.common.control import UNLIMITED
from wepa_vllm.detection.common.prompt import Chat
from wepa_vllm.detection.common.view import ModelView
from wepa_vllm.detection.models.local import view_of
from wepa_vllm.detection.models.protocol import Pass
from wepa_vllm.detection.text.tokenizer import TextTokenizer

NAME = "HuggingFaceTB/SmolLM2-1.7B-Instruct"
ANSWERS = Path(__file__).parents[1] / "benchmarks" / "measured" / "answers"
KEPT = 16  # of the sampler's likeliest tokens


@dataclass(frozen=True)
class Writer:
    """One way to have the model answer."""

    name: str
    scheme: Callable[[int], Any]  # from the number of a key
    max_tokens: int = 256
    sampling: Sampling = CHAT
    tasks_for_a_key: int = 50


CONTEXT = Writer("main_lane", lambda key: WepaContext(seed=key, main_lane=True))
EVEN_LANES = Writer(
    "context", lambda key: WepaContext(seed=key)
)  # the weights were fitted on these
# A token's probability under the sampler, then the likeliest ids and their probabilities
Draw = tuple[float, list[int], list[float]]


@dataclass(frozen=True)
class Answer:
    task: Task
    scheme: Any
    tokens: list[int]
    surprise: float  # nats, under the sampler


def _draw(sampling: Sampling, logits: torch.Tensor, token: int) -> Draw:
    (probs,), (ids,) = sampling.kept(logits)
    of_token = max(float(probs[ids == token].sum()), 1e-9)
    return of_token, ids[:KEPT].tolist(), probs[:KEPT].tolist()


@dataclass
class _Watched:
    """A sampler that notes what it saw."""

    sampler: Sampler
    sampling: Sampling
    views: list[ModelView] = field(default_factory=list)
    draws: list[Draw] = field(default_factory=list)

    def __call__(self, logits: torch.Tensor, history: torch.Tensor) -> torch.Tensor:
        token = self.sampler(logits.clone(), history)
        self.views.append(view_of(logits, token.tolist()))
        self.draws.append(_draw(self.sampling, logits, int(token)))
        return token


def _is_whole(record: dict[str, Any] | None, max_tokens: int) -> bool:
    """Whether a stored answer goes as far as is wanted. If not, a longer one takes its place."""
    return record is not None and (record["ended"] or len(record["tokens"]) >= max_tokens)


class LargeModel:
    def __init__(self, name: str, data: Path, cache: Path, answers: Path = ANSWERS) -> None:
        self.name = name
        self.data = data
        self.store = Store(cache, name)
        self.reported, self.tuning = tasks.split(data)
        self.tokenizer = TextTokenizer(name)
        self._folder = answers / Path(name).name
        self.reader = CachedModel.of(name, self.store, lambda: self.network)

    @cached_property
    def network(self) -> BatchedModel:
        return BatchedModel(self.name)

    @cached_property
    def _task_numbers(self) -> dict[Task, int]:
        return {task: number for number, task in enumerate([*self.reported, *self.tuning])}

    def _scheme(self, writer: Writer, task: Task) -> Any:
        return writer.scheme(self._task_numbers.get(task, 0) // writer.tasks_for_a_key)

    def rendered(self, task: Task) -> list[int]:
        return self.reader.render(Chat.of(task.prompt), UNLIMITED.checkpoint)

    def _file(self, writer: Writer) -> Path:
        return self._folder / f"{writer.name}.jsonl"

    def _stored(self, writer: Writer) -> dict[str, Any]:
        lines = self._file(writer).read_text().splitlines() if self._file(writer).exists() else []
        return {record["task"]: record for record in map(json.loads, lines)}

    def generate(self, wanted: Sequence[tuple[Writer, Task]]) -> None:
        """Store the answers that are missing. Neighbours with one prompt share its prefill."""
        stored = {writer: self._stored(writer) for writer in {writer for writer, _ in wanted}}
        requests = {}
        for writer, task in wanted:
            if not _is_whole(stored[writer].get(task.id), writer.max_tokens):
                scheme = self._scheme(writer, task)
                watched = _Watched(
                    scheme.sampler(writer.sampling, int(task.id, 16)), writer.sampling
                )
                request = Request(self.rendered(task), watched, writer.max_tokens)
                requests[request] = writer, task, watched
        for request in self.network.answer(requests) if requests else ():
            self._keep(request, *requests[request])

    def _keep(self, request: Request, writer: Writer, task: Task, watched: _Watched) -> None:
        tokens = request.tokens
        draws = watched.draws[: len(tokens)]
        view = ModelView.joined(watched.views, prompted=True)[: len(tokens)]
        self.reader.keep(Pass(request.prompt + tokens, len(tokens)), view)
        self.store.get("draws", (task, tokens), lambda: draws)
        surprise = round(float(-np.log([draw[0] for draw in draws]).sum()), 1)
        ended = len(tokens) < writer.max_tokens
        record = {"task": task.id, "ended": ended, "surprise": surprise, "tokens": tokens}
        self._folder.mkdir(parents=True, exist_ok=True)
        with self._file(writer).open("a") as file:
            file.write(json.dumps(record, separators=(",", ":")) + "\n")

    def answers(self, writer: Writer, some: Sequence[Task]) -> list[Answer]:
        self.generate([(writer, task) for task in some])
        stored = self._stored(writer)
        return [
            Answer(
                task,
                self._scheme(writer, task),
                stored[task.id]["tokens"],
                stored[task.id]["surprise"],
            )
            for task in some
        ]

    def draws(self, writer: Writer, answer: Answer) -> list[Draw]:
        """How each token was drawn. Unless it was generated here, the model reads it once more."""

        def read() -> list[Draw]:
            wanted = Pass(self.rendered(answer.task) + answer.tokens, len(answer.tokens))
            logits = self.network.logits(wanted)
            self.reader.keep(wanted, view_of(logits, answer.tokens))
            pairs = zip(logits.split(1), answer.tokens, strict=True)
            return [_draw(writer.sampling, *pair) for pair in pairs]

        return self.store.get("draws", (answer.task, answer.tokens), read)
