"""What the HTTP service asks of the engine beside it: model views and the canary's text."""

import asyncio
import copy
import math
import os
import shutil
import sys
import uuid
from argparse import Namespace
from collections.abc import Callable, Sequence

import numpy as np
from vllm.config import ModelConfig
from vllm.engine.protocol import EngineClient
from vllm.inputs import tokens_input
from vllm.logger import init_logger
from vllm.outputs import RequestOutput
from vllm.platforms import current_platform
from vllm.renderers.chat_utils import load_chat_template
from vllm.sampling_params import SamplingParams

from wepa_vllm.detection.model.view import (
    TOP,
    ModelUnavailable,
    ModelView,
    OutOfTime,
    Prompt,
    context_ids,
    passes,
)
from wepa_vllm.engine.admission import INTERNAL, Status
from wepa_vllm.engine.hooks import admission_of
from wepa_vllm.engine.marker import backend_name
from wepa_vllm.keyfile import KeyEntry

__all__ = ["EngineClient", "ServedModel", "Status"]

logger = init_logger(f"vllm.{__name__}")

_OWN_SECONDS = 120  # for the canary and the warm-up, waits in the engine's queue included
_CANARY_TOKENS = 24


def _obstacle(config: ModelConfig) -> str | None:
    """Why this engine must not be asked for prompt logprobs."""
    if config.skip_tokenizer_init or config.logprobs_mode != "raw_logprobs":
        return "the engine needs a tokenizer and --logprobs-mode raw_logprobs"
    # vLLM compiles its ranking of logprobs at first use, and the engine dies if that fails.
    compiler = os.environ.get("CXX", "clang++" if sys.platform == "darwin" else "g++")
    if current_platform.is_cpu() and not shutil.which(compiler):
        return "vLLM needs a C++ compiler for logprobs on a CPU; install g++ or set CXX"
    return None


class ServedModel:
    """Create it on the server's event loop; call `view` from other threads."""

    def __init__(self, client: EngineClient, args: Namespace) -> None:
        self._client, self._config = client, client.model_config
        admission = admission_of(client.input_processor)
        assert admission is not None
        self._admission = admission
        self._loop = asyncio.get_running_loop()
        self._turn = asyncio.Lock()  # one scoring pass at a time leaves the batch to generation
        self._obstacle = _obstacle(self._config)
        self.keys: Sequence[KeyEntry] = self._admission.keys
        self.names: list[str] = args.served_model_name or [args.model]
        self.backend = backend_name(current_platform.device_type)
        self.vocabulary = self._config.get_vocab_size()
        self._ordinary = self.vocabulary // 100  # a token that is unlikely to be special
        self.tokenizer = None
        if not self._config.skip_tokenizer_init:
            self.tokenizer = copy.deepcopy(client.renderer.tokenizer)
            if args.chat_template:
                self.tokenizer.chat_template = load_chat_template(args.chat_template)

    def count_requests(self, count: Callable[[Status], None]) -> None:
        """Have `count` called with the status of each request that clients send."""
        self._admission.count = count

    async def warm_up(self) -> None:
        """The first logprobs stop the engine for seconds while vLLM compiles; get that over."""
        try:
            await asyncio.to_thread(self.view, [self._ordinary] * 4, None, _OWN_SECONDS)
        except ModelUnavailable as error:
            logger.warning("WEPA's detector may have to do without the model: %s.", error)

    async def _check_awake(self) -> None:
        if await self._client.is_sleeping():
            raise RuntimeError("the engine is asleep")

    async def _complete(self, prompt: list[int], params: SamplingParams) -> RequestOutput:
        params.detokenize = False
        request_id = INTERNAL + uuid.uuid4().hex
        async for output in self._client.generate(tokens_input(prompt), params, request_id):  # noqa: B007
            pass
        return output

    async def canary_tokens(self) -> list[int]:
        """A short text of high entropy, generated as any client's would be."""
        length = min(_CANARY_TOKENS, self._config.max_model_len - 1)
        async with asyncio.timeout(_OWN_SECONDS):
            await self._check_awake()
            output = await self._complete(
                [self._ordinary],
                SamplingParams(temperature=2.0, max_tokens=length, ignore_eos=True),
            )
        return list(output.outputs[0].token_ids)

    async def _score(self, ids: list[int], scored: int) -> list[list[float]]:
        async with self._turn:
            output = await self._complete(
                ids, SamplingParams(temperature=0, max_tokens=1, prompt_logprobs=TOP)
            )
        assert output.prompt_logprobs is not None
        return [
            [top[token].logprob, *sorted((e.logprob for e in top.values()), reverse=True)[:TOP]]
            for token, top in zip(ids[-scored:], output.prompt_logprobs[-scored:], strict=True)
            if top is not None
        ]

    async def _logprobs(self, context: list[int], tokens: Sequence[int]) -> list[list[float]]:
        await self._check_awake()
        cut = passes(context, tokens, self._config.max_model_len - 1)
        return [row for ids, scored in cut for row in await self._score(ids, scored)]

    def view(self, tokens: Sequence[int], prompt: Prompt, seconds: float = math.inf) -> ModelView:
        if self._obstacle:
            raise ModelUnavailable(self._obstacle)
        context = context_ids(self.tokenizer, prompt)
        pending = asyncio.run_coroutine_threadsafe(self._logprobs(context, tokens), self._loop)
        try:
            rows = pending.result(seconds if math.isfinite(seconds) else None)
        except TimeoutError:
            pending.cancel()  # which aborts the engine's request
            raise OutOfTime from None
        except Exception as error:
            # The type only: the message may quote the user's text.
            logger.warning_once("The engine could not score a text: %s", type(error).__name__)
            raise ModelUnavailable(
                f"the engine gave no logprobs ({type(error).__name__})"
            ) from error
        return ModelView(np.array(rows, np.float32).reshape(-1, 1 + TOP), bool(prompt))
