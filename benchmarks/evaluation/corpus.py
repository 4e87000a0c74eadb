"""Generated texts and model views, computed once and kept on disk."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from transformers import AutoConfig, AutoTokenizer

from benchmarks.evaluation import schemes
from testbed.cached_model import CachedModel
from testbed.marking import Wepa
from testbed.model import CHAT, NEWS, Model, Sampling
from testbed.prompts import articles, as_chat, instructions, split_prompts
from testbed.store import Store
from wepa_vllm.detection.models.local import LocalModel
from wepa_vllm.detection.text.tokenizer import TextTokenizer

COUNT = 100  # texts in a cell, by default
NEWS_PROMPT_TOKENS = 30
_BATCH = 100


@dataclass(frozen=True)
class Answer:
    prompt: Any
    tokens: list[int]
    logprobs: list[float]  # under the model at temperature 1


class Corpus:
    def __init__(
        self, model: str, cache: Path, news: Path | None, chat: Path | None, count: int
    ) -> None:
        self._sources = cache, news, chat
        self.count, self.few = count, max(4, count // 6)  # texts in a cell, and in a costly one
        self.name, self.store = model, Store(cache, model)
        self.tokenizer = AutoTokenizer.from_pretrained(model)
        self.vocabulary = AutoConfig.from_pretrained(model).get_text_config().vocab_size
        self.text_tokenizer = TextTokenizer(self.tokenizer)
        self.viewing_model = CachedModel(
            self.store, self.tokenizer, self.vocabulary, lambda: LocalModel(self.model.network)
        )
        self.articles = [self.encode(text) for text in articles(news)]
        self.news_prompts = [self.decode(ids[:NEWS_PROMPT_TOKENS]) for ids in self.articles]
        self.chat_prompts = [as_chat(text) for text in split_prompts(instructions(chat))[0]]

    @cached_property
    def model(self) -> Model:
        return Model(self.name)

    def of_model(self, model: str) -> "Corpus":
        """The same prompts and human text, for another model."""
        return Corpus(model, *self._sources, self.count)

    def encode(self, text: str) -> list[int]:
        return self.text_tokenizer.ids(text)

    def decode(self, tokens: Sequence[int]) -> str:
        return self.tokenizer.decode(tokens, skip_special_tokens=True)

    def answers(
        self, scheme: Any, prompts: list[Any], sampling: Sampling, length: int
    ) -> list[Answer]:
        answers = []
        for first in range(0, len(prompts), _BATCH):
            some = prompts[first : first + _BATCH]

            def generate(some: list[Any] = some, seed: int = first + length) -> Any:
                contexts, sampler = self.model.contexts(some), scheme.sampler(sampling, seed)
                return self.model.generate(contexts, length, sampler, repr(scheme))

            stored = self.store.get("answers", (scheme, some, sampling, length, first), generate)
            answers += [Answer(*row) for row in zip(some, *stored, strict=True)]
        return answers

    def news(self, scheme: Any, count: int, length: int) -> list[Answer]:
        return self.answers(scheme, self.news_prompts[:count], NEWS, length)

    def chat(self, scheme: Any, count: int, length: int) -> list[Answer]:
        return self.answers(scheme, self.chat_prompts[:count], CHAT, length)

    def long_news(self) -> dict[Any, list[Answer]]:
        """A few answers of 200 tokens from every scheme."""
        wanted = [Wepa(16), Wepa(64), Wepa(64, 2)]
        wanted += schemes.named(self.vocabulary).values()
        size, found = max(1, _BATCH // self.few), {}
        for first in range(0, len(wanted), size):
            group = tuple(wanted[first : first + size])
            prompts = self.news_prompts[: self.few] * len(group)
            answers = self.answers(schemes.Together(group, self.few), prompts, NEWS, 200)
            found |= {scheme: answers[n * self.few :][: self.few] for n, scheme in enumerate(group)}
        return found
