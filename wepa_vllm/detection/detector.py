"""The public detector."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

from wepa_vllm.detection.common.backend import DEFAULT_DEVICE
from wepa_vllm.detection.common.options import (
    DEFAULT_ALPHA,
    DEFAULT_METHOD,
    DEFAULT_NULL_KEYS,
    Method,
    Options,
)
from wepa_vllm.detection.common.prompt import Message, prompt_from
from wepa_vllm.detection.common.result import Detection
from wepa_vllm.detection.evidence.pools import Member, Pool
from wepa_vllm.detection.models import loading
from wepa_vllm.detection.models.local import ModelSource
from wepa_vllm.detection.pipeline import Pipeline
from wepa_vllm.detection.text.tokenizer import TokenizerSource
from wepa_vllm.key import Key, entry_of

_INPUTS_AT_ONCE = 1024

Input: TypeAlias = str | Sequence[int]
Result = TypeVar("Result")


class Detector:
    """Tests texts for the mark of any of its keys. One instance may serve several threads.

    `tokenizer` is that of the generating model: a folder, a tokenizer.json, a hub name or a
    tokenizer object; or a list of them. Token ids need none. `model`, a transformers model or its
    folder or name, finds much more in chat text. `device` is "cpu" or "cuda"; `threads` defaults to
    all cores.
    """

    def __init__(
        self,
        key_or_keys: Key | Iterable[Key],
        tokenizer: TokenizerSource | Sequence[TokenizerSource] | None = None,
        *,
        model: "ModelSource | None" = None,
        device: str = DEFAULT_DEVICE,
        threads: int | None = None,
    ) -> None:
        keys = list(key_or_keys) if isinstance(key_or_keys, Iterable) else [key_or_keys]
        if not keys or not all(isinstance(key, Key) for key in keys):
            raise ValueError("a detector needs a Key or a list of them, as from Key.load_all(path)")
        is_several = isinstance(tokenizer, list | tuple)
        sources: Any = tokenizer if is_several else [] if tokenizer is None else [tokenizer]
        tokenizers, reader = loading.load(sources, model)
        self._pipeline = Pipeline.of(list(map(entry_of, keys)), tokenizers, reader, device, threads)

    def detect(
        self,
        inputs: Iterable[Input],
        method: Method = DEFAULT_METHOD,
        alpha: float = DEFAULT_ALPHA,
        null_keys: int = DEFAULT_NULL_KEYS,
        *,
        use_model: bool | None = None,
        prompt: str | Sequence[Message] | None = None,
        tools: Sequence[Mapping[str, Any]] | None = None,
        chat_template_kwargs: Mapping[str, Any] | None = None,
        continue_final_message: bool = False,
        keys: Sequence[str] | None = None,
    ) -> list[Detection]:
        """One Detection for each string or list of token ids.

        A text made without the keys is called watermarked with probability at most `alpha`.
        The model, if there is one, is used unless `use_model` is False. `prompt`, a completion's
        text or a chat's messages, then sharpens its view of all the inputs; a chat may have had
        `tools`, `chat_template_kwargs` and `continue_final_message` too. `keys`, a list of ids or
        names, picks the keys to test. By default those are all that were not revoked.
        """
        context = prompt_from(prompt, tools, chat_template_kwargs, continue_final_message)
        options = Options(method, alpha, null_keys, use_model, context, keys)

        def work(pipeline: Pipeline, some: Sequence[Input]) -> list[Detection]:
            return pipeline.test(pipeline.tokenize_all(some), options)

        return list(self._in_batches(work, inputs, method))

    def pool(
        self,
        inputs: Iterable[Input],
        method: Method = DEFAULT_METHOD,
        alpha: float = DEFAULT_ALPHA,
        null_keys: int = DEFAULT_NULL_KEYS,
        *,
        use_model: bool | None = None,
        prompt: str | Sequence[Message] | None = None,
        tools: Sequence[Mapping[str, Any]] | None = None,
        chat_template_kwargs: Mapping[str, Any] | None = None,
        continue_final_message: bool = False,
        keys: Sequence[str] | None = None,
    ) -> Detection:
        """One Detection for all the inputs, in whatever order they come. See `detect`.

        A match shows that some of them carry the mark, and not which. Their evidence adds up, so
        it can find texts that are each too short.
        """
        context = prompt_from(prompt, tools, chat_template_kwargs, continue_final_message)
        options = Options(method, alpha, null_keys, use_model, context, keys)

        def work(pipeline: Pipeline, some: Sequence[Input]) -> list[Member]:
            found = pipeline.score(pipeline.tokenize_all(some), options)
            return list(map(Member.of, found))

        pool = Pool()
        for member in self._in_batches(work, inputs, method):
            pool.add(member)
        return self._pipeline.test_pool(pool, options)

    def _in_batches(
        self,
        work: Callable[[Pipeline, Sequence[Input]], list[Result]],
        inputs: Iterable[Input],
        method: Method,
    ) -> Iterator[Result]:
        if isinstance(inputs, str | bytes) or not isinstance(inputs, Iterable):
            raise ValueError("inputs must be a list of strings or of token id lists")
        items = iter(inputs)
        while some := list(itertools.islice(items, _INPUTS_AT_ONCE)):
            if method == "likelihood":
                yield from self._pipeline.in_parts(work, some)
            else:  # its kernels keep all threads busy by themselves
                yield from work(self._pipeline, some)
