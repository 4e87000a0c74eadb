"""What the HTTP service asks of the engine beside it: model views and the canary's text."""

import asyncio
import copy
import os
import shutil
import sys
import uuid
from argparse import Namespace
from collections.abc import Iterator, Sequence

from vllm.config import ModelConfig
from vllm.engine.protocol import EngineClient
from vllm.entrypoints.openai.chat_completion.protocol import ChatCompletionRequest
from vllm.inputs import tokens_input
from vllm.logger import init_logger
from vllm.outputs import RequestOutput
from vllm.platforms import current_platform
from vllm.renderers.online_renderer import OnlineRenderer
from vllm.sampling_params import SamplingParams

from wepa_vllm.detection.common.options import Checkpoint
from wepa_vllm.detection.common.prompt import BadPrompt, Chat, Prompt
from wepa_vllm.detection.common.view import TOP, ModelView
from wepa_vllm.detection.expectation.model.protocol import ModelUnavailable, Pass
from wepa_vllm.detection.expectation.model.waiting import in_order
from wepa_vllm.engine import canary, pacing
from wepa_vllm.engine.admission import INTERNAL, Status
from wepa_vllm.engine.api_hooks import admission_of
from wepa_vllm.keyfile import KeyEntry
from wepa_vllm.selfcheck.device import backend_name

__all__ = ["EngineClient", "ServedModel", "Status"]

logger = init_logger(f"vllm.{__name__}")

_OWN_SECONDS = 120  # for the canary and the warm-up, waits in the engine's queue included


def _obstacle(config: ModelConfig) -> str | None:
    """Why this engine must not be asked for prompt logprobs."""
    if config.skip_tokenizer_init or config.logprobs_mode != "raw_logprobs":
        return "the engine needs a tokenizer and --logprobs-mode raw_logprobs"
    if 0 <= config.max_logprobs < 2:
        return "the engine needs --max-logprobs 2 at least"
    # vLLM compiles its ranking of logprobs at first use, and the engine dies if that fails.
    compiler = os.environ.get("CXX", "clang++" if sys.platform == "darwin" else "g++")
    if current_platform.is_cpu() and not shutil.which(compiler):
        return "vLLM needs a C++ compiler for logprobs on a CPU; install g++ or set CXX"
    return None


class ServedModel:
    """Create it on the server's event loop; call `render` and `score` from other threads."""

    def __init__(self, client: EngineClient, renderer: OnlineRenderer, args: Namespace) -> None:
        self._client = client
        self._renderer = renderer
        self._config = client.model_config
        admission = admission_of(client.input_processor)
        assert admission is not None
        self.admission = admission
        self._loop = asyncio.get_running_loop()
        self._at_once = pacing.passes_at_once(client.vllm_config)
        self._turns = asyncio.Semaphore(self._at_once)  # the rest of the batch is generation's
        self.samples = not client.vllm_config.is_mm_encoder_only
        self._obstacle = _obstacle(self._config) if self.samples else "this engine only encodes"
        self.keys: Sequence[KeyEntry] = admission.keys
        self.names: list[str] = args.served_model_name or [args.model]
        self.backend = backend_name(current_platform.device_type)
        self.vocabulary = self._config.get_vocab_size()
        self.max_length = self._config.max_model_len - 1
        has_tokenizer = not self._config.skip_tokenizer_init
        self.tokenizer = copy.deepcopy(client.renderer.tokenizer) if has_tokenizer else None

    async def warm_up(self) -> None:
        """Ask for logprobs once, as the first ones stop the engine for seconds to compile."""
        try:
            async with asyncio.timeout(_OWN_SECONDS):
                await self._score(Pass(canary.prompt(self._config) * 5, 4))
        except (ModelUnavailable, TimeoutError) as error:
            logger.warning("WEPA's detector may have to do without the model: %r.", error)

    async def _complete(self, prompt: list[int], params: SamplingParams) -> RequestOutput:
        if await self._client.is_sleeping():
            raise RuntimeError("the engine is asleep")
        params.detokenize = False
        request_id = INTERNAL + uuid.uuid4().hex
        async for output in self._client.generate(tokens_input(prompt), params, request_id):  # noqa: B007
            pass
        return output

    async def canary_texts(self) -> list[list[int]]:
        async with asyncio.timeout(_OWN_SECONDS):
            prompt = canary.prompt(self._config)
            requests = canary.requests(self._config)
            outputs = await asyncio.gather(*(self._complete(prompt, each) for each in requests))
        return [list(output.outputs[0].token_ids) for output in outputs]

    async def _render_chat(self, chat: Chat) -> list[int]:
        """Render a chat by the chat route's own code, so that all the server's settings apply."""
        try:
            request = ChatCompletionRequest(
                **chat.as_request(), max_completion_tokens=1, truncate_prompt_tokens=-1
            )
            request.tool_choice = None  # renders the tools, and needs no tool parser
            rendered = await self._renderer.render_chat(request, skip_mm_cache=True)
            if not isinstance(rendered, tuple):
                raise ValueError(rendered.error.message)
            _, (inputs,) = rendered
            return list(inputs.get("decoder_prompt", inputs)["prompt_token_ids"])
        except Exception as error:  # a template may raise anything
            raise BadPrompt.because(error) from None

    async def _score(self, wanted: Pass) -> ModelView:
        if self._obstacle:
            raise ModelUnavailable(self._obstacle)
        top = TOP if self._config.max_logprobs < 0 else min(TOP, self._config.max_logprobs)
        params = SamplingParams(temperature=0, max_tokens=1, prompt_logprobs=top)
        try:
            async with self._turns:
                output = await self._complete(wanted.ids, params)
            rows = list(output.prompt_logprobs or [])[-wanted.scored :]
            logprobs = (
                {token: each.logprob for token, each in (row or {}).items()} for row in rows
            )
            return ModelView.ranked(wanted.ids[-wanted.scored :], logprobs)
        except Exception as error:
            # The type only: the message may quote the user's text.
            kind = type(error).__name__
            logger.warning_once("The engine could not score a text: %s", kind)
            raise ModelUnavailable(f"the engine gave no logprobs ({kind})") from error

    def render(self, prompt: Prompt, checkpoint: Checkpoint) -> list[int]:
        if self._obstacle or self.tokenizer is None:
            raise ModelUnavailable(self._obstacle)
        if isinstance(prompt, str):
            return list(self.tokenizer.encode(prompt))
        (ids,) = in_order(self._loop, self._render_chat, [prompt], 1, checkpoint)
        return ids

    def score(self, passes: Sequence[Pass], checkpoint: Checkpoint) -> Iterator[ModelView]:
        # One more than may run, so that the next is ready when a turn comes free.
        return in_order(self._loop, self._score, passes, self._at_once + 1, checkpoint)
