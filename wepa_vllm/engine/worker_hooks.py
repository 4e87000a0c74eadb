"""The wrappers in the scheduler and the workers."""

from __future__ import annotations

import contextlib
import copy
import importlib.util
from collections.abc import Callable
from typing import TYPE_CHECKING, Concatenate, ParamSpec
from weakref import WeakKeyDictionary

import numpy as np

from wepa_kernels.layout import I64, Flags
from wepa_vllm.automata.context import Context
from wepa_vllm.engine import environment, prompt_logprobs, stamp, worker_keys
from wepa_vllm.engine.wrapping import around

if TYPE_CHECKING:
    import torch
    from vllm.sampling_params import SamplingParams
    from vllm.v1.request import Request
    from vllm.v1.sample.metadata import SamplingMetadata

Rest = ParamSpec("Rest")  # the arguments that a wrapper only passes on
_PROCESSOR = "WepaLogitsProcessor"


def install() -> None:
    from vllm.v1.worker.gpu.sample.logits_processor import loader
    from vllm.v1.worker.worker_base import WorkerBase

    setattr(WorkerBase, worker_keys.METHOD, worker_keys.load)
    around(loader, "_load_v2_logitsprocs")(_run_last)
    _skip_sampling_v2()
    _pace_detection()
    prompt_logprobs.install()
    if importlib.util.find_spec("vllm.v1.worker.gpu_model_runner"):  # runner V1, up to 0.33
        with contextlib.suppress(ImportError):
            from vllm.v1.sample import logits_processor

            around(logits_processor, "_load_custom_logitsprocs")(_run_last)
            _skip_sampling_v1()
            _keep_output_tokens_v1()


def _run_last(
    original: Callable[Rest, list[type]], *args: Rest.args, **kwargs: Rest.kwargs
) -> list[type]:
    """Put our processor last. vLLM puts it first, where the user's would find one finite token."""
    return sorted(original(*args, **kwargs), key=lambda cls: cls.__name__ == _PROCESSOR)


def _skip_sampling_v2() -> None:
    """Have runner V2's sampler take marked requests for greedy, as we leave one finite token.

    All else, our processor included, still sees the request's own parameters.
    """
    from vllm.v1.worker.gpu.sample.states import SamplingStates

    is_marked = WeakKeyDictionary[SamplingStates, Flags]()  # by slot

    @around(SamplingStates, "add_request")
    def _as_greedy(
        original: Callable[[SamplingStates, int, SamplingParams], bool],
        self: SamplingStates,
        req_idx: int,
        sampling_params: SamplingParams,
    ) -> bool:
        params = sampling_params
        if self not in is_marked:
            is_marked[self] = np.zeros(self.max_num_reqs, bool)
        is_marked[self][req_idx] = isinstance(stamp.get(params), stamp.Marked)
        if is_marked[self][req_idx]:
            params = copy.copy(params)
            params.temperature = 0.0
            params.top_k = 0
            params.top_p = 1.0
            params.min_p = 0.0
        return original(self, req_idx, params)

    @around(SamplingStates, "any_greedy")
    def _ignoring_marked(
        original: Callable[[SamplingStates, I64], bool], self: SamplingStates, idx_mapping_np: I64
    ) -> bool:
        """One greedy row would take the other rows from FlashInfer's sampler to a Triton kernel
        that vLLM has not warmed up. Any sampler finds a marked row's one token."""
        slots = idx_mapping_np
        if self in is_marked:
            slots = slots[~is_marked[self][slots]]
        return original(self, slots)


def _skip_sampling_v1() -> None:
    """Skip runner V1's cuts and draw when we decide every row of a batch.

    That runner would not call us for a greedy request, so V2's way does not work here.
    """
    from vllm.v1.sample.sampler import Sampler

    @around(Sampler, "sample")
    def _take_the_token_left(
        original: Callable[Concatenate[Sampler, torch.Tensor, SamplingMetadata, Rest], object],
        self: Sampler,
        logits: torch.Tensor,
        sampling_metadata: SamplingMetadata,
        *args: Rest.args,
        **kwargs: Rest.kwargs,
    ) -> object:
        batch = sampling_metadata
        processors = batch.logitsprocs.argmax_invariant
        ours = (
            processors[-1] if processors and type(processors[-1]).__name__ == _PROCESSOR else None
        )
        if batch.all_greedy or ours is None or not ours.decides_every_row:
            return original(self, logits, batch, *args, **kwargs)
        logits = self.apply_temperature(logits, batch.temperature, batch.all_random)
        for processor in processors:
            logits = processor.apply(logits)
        return self.greedy_sample(logits), None


def _keep_output_tokens_v1() -> None:
    """Have runner V1 put each sampled token in its request's output before the next step.

    Under async scheduling it would leave -1 there, and a context key would mark in states that no
    detector finds. This makes the runner wait for each step's tokens, so rings go without.
    """
    from vllm.v1.worker.gpu_input_batch import InputBatch

    @around(InputBatch, "__init__")
    def _with_output_tokens(
        original: Callable[Concatenate[InputBatch, Rest], None],
        self: InputBatch,
        *args: Rest.args,
        **kwargs: Rest.kwargs,
    ) -> None:
        original(self, *args, **kwargs)
        keys = environment.keys()
        needed = any(key.is_in_use and isinstance(key.automaton, Context) for key in keys)
        self.logitsprocs_need_output_token_ids |= needed


def _pace_detection() -> None:
    """Slice the detector's prefills, in the one method that sizes every request's chunk."""
    from vllm.v1.core.sched.scheduler import Scheduler

    from wepa_vllm.engine.pacing import allowance

    @around(Scheduler, "_reserve_prefill_lookahead")
    def _slice(
        original: Callable[[Scheduler, Request, int, int], int],
        self: Scheduler,
        request: Request,
        num_computed_tokens: int,
        num_new_tokens: int,
    ) -> int:
        if stamp.is_background(request.sampling_params):
            num_new_tokens = allowance(self, request, num_new_tokens)
        return original(self, request, num_computed_tokens, num_new_tokens)
