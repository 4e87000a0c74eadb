"""What vLLM does to sample with no watermark, for `wepa check` to time."""

from collections.abc import Callable

import torch
from vllm.triton_utils import HAS_TRITON
from vllm.v1.sample.ops import topk_topp_sampler

from wepa_vllm.requests import SamplingRule


def step(device: str, rule: SamplingRule, rows: int) -> Callable[[torch.Tensor], torch.Tensor]:
    """A function from logits to tokens, under the rule's temperature and top-p."""
    top_p = torch.full((rows,), rule.top_p, device=device)
    temperatures = torch.full((rows,), rule.temperature, device=device)
    numbers = torch.arange(rows, device=device)
    slots = numbers.int()

    def sample(logits: torch.Tensor) -> torch.Tensor:
        logits = topk_topp_sampler.apply_top_k_top_p(logits.div_(rule.temperature), None, top_p)
        if not HAS_TRITON:  # runner V1 on a CPU
            return topk_topp_sampler.random_sample(logits.softmax(1), {})
        from vllm.v1.worker.gpu.sample.gumbel import gumbel_sample

        arguments = logits, slots, temperatures, numbers, numbers
        return gumbel_sample(*arguments, apply_temperature=False, is_drafting=False)

    return sample
