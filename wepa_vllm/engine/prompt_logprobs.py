"""The wrappers that make vLLM's prompt logprobs safe and cheap for the detector to ask for."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Concatenate, ParamSpec, TypeVar

from wepa_vllm.engine.wrapping import around

if TYPE_CHECKING:
    import torch
    from vllm.v1.worker.gpu.input_batch import InputBatch

# Positions whose logits may exist together. Each takes a row as wide as the vocabulary, for which
# vLLM sets no memory aside; docs/serving.md has the sums.
ROWS_AT_ONCE = 256

Rest = ParamSpec("Rest")  # the arguments that a wrapper only passes on
Result = TypeVar("Result")


def install() -> None:
    from vllm.platforms import current_platform

    _compute_few_rows_v2()
    if current_platform.is_cpu():
        _survive_adapters_on_a_cpu()


def _compute_few_rows_v2() -> None:
    """Compute prompt logprobs only for the requests that want them, and a few rows at a time.

    Runner V2 computes them for every token of a step. Each slice of a detection would then add the
    output layer to other users' whole prefills.
    """
    import torch
    from vllm.v1.worker.gpu.sample import prompt_logprob

    wanted: list[slice] = []  # of the tokens of the step under way

    @around(prompt_logprob.PromptLogprobsWorker, "compute_prompt_logprobs")
    def _note_rows(
        original: Callable[Concatenate[object, object, torch.Tensor, InputBatch, Rest], Result],
        self: prompt_logprob.PromptLogprobsWorker,
        logits_fn: object,
        hidden_states: torch.Tensor,
        input_batch: InputBatch,
        *args: Rest.args,
        **kwargs: Rest.kwargs,
    ) -> Result:
        asking = self.uses_prompt_logprobs[input_batch.idx_mapping_np].nonzero()[0]
        starts = input_batch.query_start_loc_np
        wanted[:] = [slice(int(starts[row]), int(starts[row + 1])) for row in asking]
        return original(self, logits_fn, hidden_states, input_batch, *args, **kwargs)

    @around(prompt_logprob, "compute_prompt_logprobs_with_chunking")
    def _compute_those_only(
        original: Callable[Concatenate[torch.Tensor, torch.Tensor, Rest], tuple[torch.Tensor, ...]],
        prompt_token_ids: torch.Tensor,
        prompt_hidden_states: torch.Tensor,
        *args: Rest.args,
        **kwargs: Rest.kwargs,
    ) -> tuple[torch.Tensor, ...]:
        tokens = prompt_token_ids
        every = torch.arange(len(tokens), device=tokens.device)
        rows = torch.cat([every[part] for part in wanted]) if wanted else every
        wanted.clear()
        results = [
            original(tokens[some], prompt_hidden_states[some], *args, **kwargs)
            for some in rows.split(ROWS_AT_ONCE)
        ]
        return tuple(
            column.new_zeros(len(tokens), *column.shape[1:]).index_copy_(0, rows, column)
            for column in map(torch.cat, zip(*results, strict=True))
        )


def _survive_adapters_on_a_cpu() -> None:
    """Keep prompt logprobs from killing a CPU engine that has LoRA adapters.

    vLLM tells the output layer the adapter of each row that it samples from, and then gives it a
    prompt's rows too (vllm-project/vllm#29955). On a CPU the two counts meet in an einsum, which
    raises unless they are equal or one is 1. We cannot tell whose rows those are either. So in a
    step that mixes adapters, they go without an adapter's change to that one layer.
    """
    from vllm.lora.punica_wrapper.punica_cpu import PunicaWrapperCPU

    @around(PunicaWrapperCPU, "add_lora_logits")
    def _fit_the_rows(
        original: Callable[..., None],
        self: PunicaWrapperCPU,
        y: torch.Tensor,
        x: torch.Tensor,
        lora_a_stacked: torch.Tensor,
        lora_b_stacked: torch.Tensor,
        scale: float,
        **kwargs: object,
    ) -> None:
        slots = self.sampler_indices
        if len(x) == len(slots):
            return original(self, y, x, lora_a_stacked, lora_b_stacked, scale, **kwargs)
        slot, *others = slots.unique().tolist() or [-1]
        if slot >= 0 and not others:
            shrunk = x @ lora_a_stacked[slot, 0].T.to(x.dtype) * scale
            change = shrunk @ lora_b_stacked[slot, 0].T.to(x.dtype)
            width = min(y.shape[1], change.shape[1])  # they may be padded differently
            y[:, :width] += change[:, :width]
        return None
