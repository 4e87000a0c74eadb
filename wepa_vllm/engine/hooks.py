"""The places where vLLM's own code is wrapped, because its plugin interfaces do not reach them.

A processor's `validate_params` sees neither the engine's configuration, nor the prompt, nor the
request's own copy of the parameters, nor the single samples of n > 1, and no plugin sees the
scheduler. Each wrapper does nothing for an engine that was started without a key.
"""

from __future__ import annotations

import contextlib
import functools
import sys
from collections.abc import AsyncGenerator, Callable
from typing import TYPE_CHECKING, Concatenate, ParamSpec

from wepa_vllm.engine import checks, environment
from wepa_vllm.engine.wrapping import around

if TYPE_CHECKING:
    from vllm.outputs import RequestOutput
    from vllm.v1.engine import EngineCoreRequest
    from vllm.v1.engine.input_processor import InputProcessor
    from vllm.v1.request import Request

    from wepa_vllm.engine.admission import Admission

Rest = ParamSpec("Rest")  # the arguments that a wrapper only passes on


def admission_of(input_processor: InputProcessor) -> Admission | None:
    return getattr(input_processor, "_wepa_admission", None)


@functools.cache
def install() -> None:
    checks.check_installation()
    _admit_requests()
    _run_last()
    _pace_detection()


def _admit_requests() -> None:
    from vllm.sampling_params import SamplingParams
    from vllm.v1.engine.async_llm import AsyncLLM
    from vllm.v1.engine.input_processor import InputProcessor
    from vllm.v1.engine.parallel_sampling import ParentRequest

    from wepa_vllm.engine.admission import Admission, for_child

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
            admission = Admission(keys, environment.switch(environment.ENFORCE))
            vars(self)["_wepa_admission"] = admission
            _refuse_responses_early(admission)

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
        decision = admission.decide(params)
        if params.watermarking:  # or vLLM warns that the request will go unmarked
            params = params.clone()
            params.watermarking = None
        request = original(self, request_id, prompt, params, *args, **kwargs)
        admission.admit(request, decision)
        return request

    @around(AsyncLLM, "generate")
    def _refuse_early(
        original: Callable[
            Concatenate[AsyncLLM, object, SamplingParams, Rest], AsyncGenerator[RequestOutput]
        ],
        self: AsyncLLM,
        prompt: object,
        sampling_params: SamplingParams,
        *args: Rest.args,
        **kwargs: Rest.kwargs,
    ) -> AsyncGenerator[RequestOutput]:
        # The generator itself starts only once a streaming response has sent its 200.
        if admission := admission_of(self.input_processor):
            admission.decide(sampling_params)
        return original(self, prompt, sampling_params, *args, **kwargs)

    @around(ParentRequest, "get_child_info")
    def _vary(
        original: Callable[[ParentRequest, int], tuple[str, SamplingParams]],
        self: ParentRequest,
        index: int,
    ) -> tuple[str, SamplingParams]:
        request_id, params = original(self, index)
        return request_id, for_child(params, index)


def _refuse_responses_early(admission: Admission) -> None:
    """A stream of the Responses API calls `generate` too late for the 400 above."""
    from vllm.sampling_params import SamplingParams

    # Only a server has imported this, and it does so before it starts its engine.
    protocol = sys.modules.get("vllm.entrypoints.openai.responses.protocol")
    if protocol is None:
        return

    @around(protocol.ResponsesRequest, "to_sampling_params")
    def _decide(
        original: Callable[Rest, SamplingParams], *args: Rest.args, **kwargs: Rest.kwargs
    ) -> SamplingParams:
        params = original(*args, **kwargs)
        admission.decide(params)
        return params


def _pace_detection() -> None:
    """The one method that both of the scheduler's loops ask for the size of a request's chunk."""
    from vllm.v1.core.sched.scheduler import Scheduler

    from wepa_vllm.engine.pacing import allowance

    @around(Scheduler, "_reserve_prefill_lookahead")
    def _slice(
        original: Callable[[Scheduler, Request, int, int], int],
        self: Scheduler,
        request: Request,
        computed: int,
        wanted: int,
    ) -> int:
        return original(self, request, computed, allowance(self, request, wanted))


def _run_last() -> None:
    """vLLM puts entry points first, where the user's processors would find one finite token."""

    def reorder(
        original: Callable[Rest, list[type]], *args: Rest.args, **kwargs: Rest.kwargs
    ) -> list[type]:
        return sorted(
            original(*args, **kwargs), key=lambda cls: cls.__name__ == "WepaLogitsProcessor"
        )

    from vllm.v1.worker.gpu.sample.logits_processor import loader

    around(loader, "_load_v2_logitsprocs")(reorder)
    with contextlib.suppress(ImportError):  # runner V1 is gone from later releases
        from vllm.v1.sample import logits_processor

        around(logits_processor, "_load_custom_logitsprocs")(reorder)
