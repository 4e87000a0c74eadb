"""The wrappers in the API process, which put every request through admission.

A processor's `validate_params` sees neither the engine's configuration, nor the prompt, nor the
request's own copy of the parameters, nor the single samples of n > 1.
"""

from __future__ import annotations

import contextlib
import functools
import sys
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextvars import ContextVar
from typing import TYPE_CHECKING, Concatenate, ParamSpec

from wepa_vllm.engine import checks, continuing, environment, stray
from wepa_vllm.engine.wrapping import around

if TYPE_CHECKING:
    from vllm.outputs import RequestOutput
    from vllm.v1.engine import EngineCoreRequest
    from vllm.v1.engine.input_processor import InputProcessor

    from wepa_vllm.engine.admission import Admission

Rest = ParamSpec("Rest")  # the arguments that a wrapper only passes on
_answering: ContextVar[Admission | None] = ContextVar("wepa_responses", default=None)


def admission_of(input_processor: InputProcessor) -> Admission | None:
    return getattr(input_processor, "_wepa_admission", None)


def install() -> None:
    _admit_requests()
    continuing.install()
    _notice_waking()
    if checks.is_untested():
        _prove_offline()


async def _in_turn(
    admission: Admission, outputs: AsyncGenerator[RequestOutput]
) -> AsyncGenerator[RequestOutput]:
    """Let a detector's pass into the engine only while few others are there."""
    async with admission.turns, contextlib.aclosing(outputs):
        async for output in outputs:
            yield output


def _admit_requests() -> None:
    from vllm.sampling_params import SamplingParams
    from vllm.v1.engine.async_llm import AsyncLLM
    from vllm.v1.engine.input_processor import InputProcessor
    from vllm.v1.engine.parallel_sampling import ParentRequest

    from wepa_vllm.engine import reasoning
    from wepa_vllm.engine.admission import Admission, for_child
    from wepa_vllm.engine.pacing import passes_at_once
    from wepa_vllm.engine.policy import Policy, Status, asks_for_a_view
    from wepa_vllm.engine.served_keys import ServedKeys

    @around(InputProcessor, "__init__")
    def _start(
        original: Callable[Concatenate[InputProcessor, Rest], None],
        self: InputProcessor,
        *args: Rest.args,
        **kwargs: Rest.kwargs,
    ) -> None:
        original(self, *args, **kwargs)
        if keys := environment.keys():
            checks.check_engine(self.vllm_config)
            policy = Policy(
                ServedKeys(keys),
                enforce=environment.switch(environment.ENFORCE),
                floor=environment.floor(),
                key_header=environment.key_header(),
                requires_key=environment.switch(environment.REQUIRE_KEY),
                no_views=checks.why_no_views(self.vllm_config),
                proven=not checks.is_untested(),
            )
            vars(self)["_wepa_admission"] = Admission(
                policy, passes_at_once(self.vllm_config), reasoning.announced(self.vllm_config)
            )
            _admit_beam_searches()
            # Only a server or a batch job has imported these, before it starts its engine.
            if "vllm.entrypoints.openai.responses.protocol" in sys.modules:
                _decide_on_responses_early()
            if "vllm.entrypoints.launchers.run_batch" in sys.modules:
                _refuse_stray_arguments_in_batches()

    @around(InputProcessor, "process_inputs")
    def _stamp(
        original: Callable[
            Concatenate[InputProcessor, str, object, object, Rest], EngineCoreRequest
        ],
        self: InputProcessor,
        request_id: str,
        prompt: object,
        params: object,
        *args: Rest.args,
        **kwargs: Rest.kwargs,
    ) -> EngineCoreRequest:
        admission = admission_of(self)
        if admission is None or not isinstance(params, SamplingParams):
            return original(self, request_id, prompt, params, *args, **kwargs)
        params, decision = admission.decide(params, request_id)
        request = original(self, request_id, prompt, params, *args, **kwargs)
        admission.admit(request, decision, continuing.length(prompt, self.tokenizer))
        return request

    @around(AsyncLLM, "generate")
    def _decide_early(
        original: Callable[
            Concatenate[AsyncLLM, object, SamplingParams, str, Rest], AsyncGenerator[RequestOutput]
        ],
        self: AsyncLLM,
        prompt: object,
        sampling_params: SamplingParams,
        request_id: str,
        *args: Rest.args,
        **kwargs: Rest.kwargs,
    ) -> AsyncGenerator[RequestOutput]:
        # The generator itself starts only once a streaming response has sent its 200.
        admission = admission_of(self.input_processor)
        if admission is None:
            return original(self, prompt, sampling_params, request_id, *args, **kwargs)
        params, decision = admission.decide(sampling_params, request_id)
        outputs = original(self, prompt, params, request_id, *args, **kwargs)
        if asks_for_a_view(params):
            return _in_turn(admission, outputs)
        sampler = admission.observer.sampler
        if sampler and decision.is_traffic and decision.status is Status.MARKED:
            adapter = kwargs.get("lora_request")
            may_reason = kwargs.get("reasoning_ended") is not True
            return sampler.perhaps_watch(outputs, params, decision.key.id, adapter, may_reason)
        return outputs

    @around(ParentRequest, "get_child_info")
    def _vary(
        original: Callable[[ParentRequest, int], tuple[str, SamplingParams]],
        self: ParentRequest,
        index: int,
    ) -> tuple[str, SamplingParams]:
        request_id, params = original(self, index)
        return request_id, for_child(params, index)


@functools.cache
def _decide_on_responses_early() -> None:
    """Decide on a Responses request as it is parsed: its stream calls `generate` after a 200."""
    from vllm.entrypoints.openai.responses.protocol import ResponsesRequest
    from vllm.entrypoints.openai.responses.serving import OpenAIServingResponses
    from vllm.sampling_params import SamplingParams

    @around(OpenAIServingResponses, "create_responses")
    async def _note_the_engine(
        original: Callable[Concatenate[OpenAIServingResponses, Rest], Awaitable[object]],
        self: OpenAIServingResponses,
        *args: Rest.args,
        **kwargs: Rest.kwargs,
    ) -> object:
        token = _answering.set(admission_of(self.engine_client.input_processor))
        try:
            return await original(self, *args, **kwargs)
        finally:
            _answering.reset(token)

    @around(ResponsesRequest, "to_sampling_params")
    def _decide(
        original: Callable[Rest, SamplingParams], *args: Rest.args, **kwargs: Rest.kwargs
    ) -> SamplingParams:
        params = original(*args, **kwargs)
        if admission := _answering.get():
            # Without the id that its client chose, which must not get it past a floor
            params, _ = admission.decide(params, request_id="")
        return params


@functools.cache
def _refuse_stray_arguments_in_batches() -> None:
    """`vllm run-batch` has no HTTP request, in which the server would find them."""
    from vllm.entrypoints.launchers import run_batch

    from wepa_vllm.engine.policy import refusal

    @around(run_batch, "run_request")
    def _check(
        original: Callable[Concatenate[object, run_batch.BatchRequestInput, Rest], object],
        serving_engine_func: object,
        request: run_batch.BatchRequestInput,
        *args: Rest.args,
        **kwargs: Rest.kwargs,
    ) -> object:
        problem = stray.problem(request.model_extra) or stray.problem(request.body.model_extra)

        def refuse(body: object) -> None:
            raise refusal(str(problem))

        return original(refuse if problem else serving_engine_func, request, *args, **kwargs)


@functools.cache
def _admit_beam_searches() -> None:
    """Admit each beam search as one request, and before a stream has sent its 200."""
    from vllm.entrypoints.generate.beam_search.online import BeamSearchOnlineMixin

    @around(BeamSearchOnlineMixin, "beam_search")
    def _admit(
        original: Callable[Concatenate[BeamSearchOnlineMixin, Rest], object],
        self: BeamSearchOnlineMixin,
        *args: Rest.args,
        **kwargs: Rest.kwargs,
    ) -> object:
        if admission := admission_of(self.engine_client.input_processor):
            admission.admit_beam_search()
        return original(self, *args, **kwargs)


def _notice_waking() -> None:
    from vllm.v1.engine.async_llm import AsyncLLM

    async def tell(
        original: Callable[Concatenate[AsyncLLM, Rest], Awaitable[object]],
        self: AsyncLLM,
        *args: Rest.args,
        **kwargs: Rest.kwargs,
    ) -> object:
        result = await original(self, *args, **kwargs)
        if (admission := admission_of(self.input_processor)) and not await self.is_sleeping():
            admission.observer.woke()
        return result

    around(AsyncLLM, "wake_up")(tell)
    around(AsyncLLM, "resume_generation")(tell)


def _prove_offline() -> None:
    """Make `LLM()` on an untested vLLM return only once its canary has passed.

    Plugins are loaded from inside `LLM()`, so it is the engine's constructor that can be wrapped.
    """
    from vllm.v1.engine.llm_engine import LLMEngine

    from wepa_vllm.engine import canary
    from wepa_vllm.engine.policy import INTERNAL

    @around(LLMEngine, "__init__")
    def _prove(
        original: Callable[Concatenate[LLMEngine, Rest], None],
        self: LLMEngine,
        *args: Rest.args,
        **kwargs: Rest.kwargs,
    ) -> None:
        original(self, *args, **kwargs)
        admission = admission_of(self.input_processor)
        config = self.model_config
        if admission is None:
            return
        prompt = {"prompt_token_ids": canary.prompt(config)}
        active = admission.policy.keys.active
        requests = canary.requests(config, active)
        for number, params in enumerate(requests):
            self.add_request(f"{INTERNAL}canary-{number}", prompt, params)
        texts = []
        while self.has_unfinished_requests():
            texts += [output.outputs[0].token_ids for output in self.step() if output.finished]
        if len(texts) != len(requests) or not canary.all_marked(texts, active):
            raise checks.unproven()
        admission.prove()
