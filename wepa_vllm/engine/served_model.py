"""What the HTTP service asks of the engine beside it: model views, the canary's text, new keys."""

import asyncio
import copy
import uuid
from collections.abc import Iterator, Sequence

from vllm.engine.protocol import EngineClient
from vllm.entrypoints.openai.chat_completion.protocol import ChatCompletionRequest
from vllm.entrypoints.openai.models.serving import OpenAIServingModels
from vllm.exceptions import MaxQueuedTokensError, QueueOverflowError
from vllm.inputs import tokens_input
from vllm.logger import init_logger
from vllm.lora.request import LoRARequest
from vllm.outputs import RequestOutput
from vllm.platforms import current_platform
from vllm.renderers.online_renderer import OnlineRenderer
from vllm.sampling_params import SamplingParams

from wepa_vllm.detection.common.control import Checkpoint
from wepa_vllm.detection.common.prompt import BadPrompt, Chat, Prompt
from wepa_vllm.detection.common.view import TOP, ModelView
from wepa_vllm.detection.models.protocol import VIEW_ARGUMENT, ModelUnavailable, Pass
from wepa_vllm.detection.models.waiting import in_order
from wepa_vllm.devices import backend_name
from wepa_vllm.engine import canary, pacing, reasoning, worker_keys
from wepa_vllm.engine.api_hooks import admission_of
from wepa_vllm.engine.policy import INTERNAL
from wepa_vllm.engine.served_keys import ServedKeys
from wepa_vllm.keyfile import KeyEntry

__all__ = ["EngineClient", "ServedModel"]

logger = init_logger(f"vllm.{__name__}")

_OWN_SECONDS = 120  # for the canary and the warm-up, waits in the engine's queue included


class ServedModel:
    """Create it on the server's event loop; call `render` and `score` from other threads."""

    def __init__(
        self, client: EngineClient, renderer: OnlineRenderer, listed: OpenAIServingModels
    ) -> None:
        self._listed = listed
        self._adapter: LoRARequest | None = None
        self._client = client
        self._renderer = renderer
        self._config = client.model_config
        admission = admission_of(client.input_processor)
        assert admission is not None
        self.admission = admission
        self._loop = asyncio.get_running_loop()
        self._at_once = pacing.passes_at_once(client.vllm_config)
        self.samples = not client.vllm_config.is_mm_encoder_only
        self._obstacle = admission.policy.no_views
        self.base_names: list[str] = [each.name for each in listed.base_model_paths]
        self.reasoning_ends = reasoning.announced(client.vllm_config)
        self.backend = backend_name(current_platform.device_type)
        self.vocabulary = self._config.get_vocab_size()
        self.max_length = pacing.longest_pass(client.vllm_config)
        has_tokenizer = not self._config.skip_tokenizer_init
        self.tokenizer = copy.deepcopy(client.renderer.tokenizer) if has_tokenizer else None

    @property
    def keys(self) -> ServedKeys:
        return self.admission.policy.keys

    async def load_keys(self, ids: Sequence[str]) -> worker_keys.Lacking:
        return await worker_keys.load_everywhere(self._client, ids)

    def names(self, checkpoint: Checkpoint) -> list[str]:
        return [*self.base_names, *self._listed.lora_requests.copy()]

    def named(self, name: str) -> "ServedModel":
        twin = copy.copy(self)
        twin._adapter = self._listed.lora_requests.get(name)
        return twin

    async def warm_up(self) -> None:
        """Ask for logprobs once, as the first ones stop the engine for seconds to compile."""
        try:
            async with asyncio.timeout(_OWN_SECONDS):
                await self._score(Pass(canary.prompt(self._config) * 5, 4))
        except (ModelUnavailable, TimeoutError) as error:
            logger.warning("WEPA's detector may have to do without the model: %r.", error)

    async def _check_awake(self) -> None:
        if await self._client.is_sleeping():  # or paused
            raise canary.NotNow("paused")

    async def _complete(self, prompt: list[int], params: SamplingParams) -> RequestOutput:
        await self._check_awake()
        params.detokenize = False
        request_id = INTERNAL + uuid.uuid4().hex
        outputs = self._client.generate(
            tokens_input(prompt), params, request_id, lora_request=self._adapter
        )
        try:
            async for output in outputs:  # noqa: B007
                pass
        except (QueueOverflowError, MaxQueuedTokensError):
            raise canary.NotNow("overloaded") from None
        if output.outputs[0].finish_reason == "abort":  # as a pause does to all that is under way
            raise canary.NotNow("paused")
        return output

    async def canary_texts(self, key: KeyEntry) -> list[list[int]]:
        prompt = canary.prompt(self._config)
        try:
            async with asyncio.timeout(_OWN_SECONDS):
                # One at a time, so that a queue with one free place is enough.
                requests = canary.requests(self._config, key)
                outputs = [await self._complete(prompt, each) for each in requests]
        except TimeoutError:
            # An engine that hangs does not answer this either, and that is an error.
            await asyncio.wait_for(self._check_awake(), _OWN_SECONDS)
            raise canary.NotNow("overloaded") from None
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
        params = SamplingParams(
            temperature=0, max_tokens=1, prompt_logprobs=top, extra_args={VIEW_ARGUMENT: 1}
        )
        try:
            output = await self._complete(wanted.ids, params)
            rows = list(output.prompt_logprobs or [])[-wanted.scored :]
            logprobs = (
                {token: each.logprob for token, each in (row or {}).items()} for row in rows
            )
            return ModelView.ranked(wanted.ids[-wanted.scored :], logprobs)
        except canary.NotNow as delay:
            raise ModelUnavailable(str(delay)) from None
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
