"""The places where vLLM's own code is wrapped, because its plugin interfaces do not reach them.

A processor's `validate_params` sees neither the engine's configuration, nor the prompt, nor the
request's own copy of the parameters, nor the single samples of n > 1, and no plugin sees the
scheduler. Each wrapper does nothing for an engine that was started without a key.
"""

import contextlib
import functools
import sys
from collections.abc import Callable
from typing import Any

from wepa_vllm.engine import checks, environment


def _around(owner: Any, name: str) -> Callable[[Callable[..., Any]], None]:
    """Replace `owner.name` with the decorated function, which gets the original first."""
    original = getattr(owner, name)

    def replace(wrapper: Callable[..., Any]) -> None:
        call = functools.wraps(original)(lambda *args, **kw: wrapper(original, *args, **kw))
        setattr(owner, name, call)

    return replace


def admission_of(input_processor: Any) -> Any:
    return getattr(input_processor, "_wepa_admission", None)


@functools.cache
def install() -> None:
    checks.check_installation()
    _admit_requests()
    _run_last()
    _pace_reading()


def _admit_requests() -> None:
    from vllm.sampling_params import SamplingParams
    from vllm.v1.engine.async_llm import AsyncLLM
    from vllm.v1.engine.input_processor import InputProcessor
    from vllm.v1.engine.parallel_sampling import ParentRequest

    from wepa_vllm.engine.admission import Admission, for_child

    @_around(InputProcessor, "__init__")
    def _start(original: Any, self: Any, *args: Any, **kwargs: Any) -> None:
        original(self, *args, **kwargs)
        if keys := environment.keys():
            checks.check_engine(self.vllm_config)
            self._wepa_admission = Admission(keys, environment.switch(environment.ENFORCE))
            _refuse_responses_early(self._wepa_admission)

    @_around(InputProcessor, "process_inputs")
    def _stamp(
        original: Any, self: Any, request_id: str, prompt: Any, params: Any, *args: Any, **kw: Any
    ) -> Any:
        admission = admission_of(self)
        if admission is None or not isinstance(params, SamplingParams):
            return original(self, request_id, prompt, params, *args, **kw)
        decision = admission.decide(params)
        if params.watermarking:  # or vLLM warns that the request will go unmarked
            params = params.clone()
            params.watermarking = None
        request = original(self, request_id, prompt, params, *args, **kw)
        admission.stamp(request, *decision)
        return request

    @_around(AsyncLLM, "generate")
    def _refuse_early(
        original: Any, self: Any, prompt: Any, sampling_params: Any, *args: Any, **kwargs: Any
    ) -> Any:
        # The generator itself starts only once a streaming response has sent its 200.
        if admission := admission_of(self.input_processor):
            admission.decide(sampling_params)
        return original(self, prompt, sampling_params, *args, **kwargs)

    @_around(ParentRequest, "get_child_info")
    def _vary(original: Any, self: Any, index: int) -> Any:
        request_id, params = original(self, index)
        return request_id, for_child(params, index)


def _refuse_responses_early(admission: Any) -> None:
    """A stream of the Responses API calls `generate` too late for the 400 above."""
    # Only a server has imported this, and it does so before it starts its engine.
    protocol = sys.modules.get("vllm.entrypoints.openai.responses.protocol")
    if protocol is None:
        return

    @_around(protocol.ResponsesRequest, "to_sampling_params")
    def _decide(original: Any, *args: Any, **kwargs: Any) -> Any:
        params = original(*args, **kwargs)
        admission.decide(params)
        return params


def _pace_reading() -> None:
    """The one method that both of the scheduler's loops ask for the size of a request's chunk."""
    from vllm.v1.core.sched.scheduler import Scheduler

    from wepa_vllm.engine.pacing import allowance

    @_around(Scheduler, "_reserve_prefill_lookahead")
    def _slice(original: Any, self: Any, request: Any, computed: int, wanted: int) -> Any:
        return original(self, request, computed, allowance(self, request, wanted))


def _run_last() -> None:
    """vLLM puts entry points first, where the user's processors would find one finite token."""

    def reorder(original: Any, *args: Any, **kwargs: Any) -> list[type]:
        return sorted(
            original(*args, **kwargs), key=lambda cls: cls.__name__ == "WepaLogitsProcessor"
        )

    from vllm.v1.worker.gpu.sample.logits_processor import loader

    _around(loader, "_load_v2_logitsprocs")(reorder)
    with contextlib.suppress(ImportError):  # runner V1 is gone from later releases
        from vllm.v1.sample import logits_processor

        _around(logits_processor, "_load_custom_logitsprocs")(reorder)
