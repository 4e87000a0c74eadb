"""What vLLM does to sample with no watermark, for `wepa check` and the benchmarks to time."""

from collections.abc import Callable

import torch
from vllm.platforms import current_platform
from vllm.triton_utils import HAS_TRITON
from vllm.v1.sample.ops import topk_topp_sampler

from wepa_vllm.devices import backend_name
from wepa_vllm.requests import SamplingRule


def name(device: str, rule: SamplingRule) -> str | None:
    """The sampler that vLLM takes for this rule: "FlashInfer", "Triton" or "PyTorch".

    It is None if this build of vLLM has none for the device.
    """
    if HAS_TRITON and backend_name(device) == "triton":
        has_cuts = rule.top_k > 0 or rule.top_p < 1
        is_fused = has_cuts and topk_topp_sampler.flashinfer_sampler_supported()
        return "FlashInfer" if is_fused else "Triton"
    has_runner_v1 = hasattr(topk_topp_sampler, "random_sample")
    return "PyTorch" if has_runner_v1 and current_platform.is_cpu() else None


def cuts(
    device: str, rule: SamplingRule, rows: int
) -> tuple[torch.Tensor | None, torch.Tensor | None]:
    """Each row's top-k and top-p as vLLM's functions take them, with None for no such cut."""
    top_k = torch.full((rows,), rule.top_k, dtype=torch.int32, device=device)
    top_p = torch.full((rows,), rule.top_p, dtype=torch.float32, device=device)
    return top_k if rule.top_k > 0 else None, top_p if rule.top_p < 1 else None


def step(device: str, rule: SamplingRule, rows: int) -> Callable[[torch.Tensor], torch.Tensor]:
    """A function from logits, which it overwrites, to tokens. It leaves out the rule's min-p."""
    sampler = name(device, rule)
    top_k, top_p = cuts(device, rule, rows)
    draw = final_draw(device, rule.temperature, rows) if sampler == "Triton" else _draw_in_pytorch

    def sample(logits: torch.Tensor) -> torch.Tensor:
        logits.div_(rule.temperature)
        if sampler == "FlashInfer":
            return topk_topp_sampler.flashinfer_sample(logits, top_k, top_p)
        return draw(topk_topp_sampler.apply_top_k_top_p(logits, top_k, top_p))

    return sample


def final_draw(
    device: str, temperature: float, rows: int
) -> Callable[[torch.Tensor], torch.Tensor]:
    """Runner V2's last kernel, from logits that are already scaled and cut to tokens."""
    from vllm.v1.worker.gpu.sample.gumbel import gumbel_sample

    temperatures = torch.full((rows,), temperature, dtype=torch.float32, device=device)
    numbers = torch.arange(rows, device=device)  # as slots, seeds and positions
    return lambda logits: gumbel_sample(
        logits, numbers, temperatures, numbers, numbers, apply_temperature=False, is_drafting=False
    )


def _draw_in_pytorch(logits: torch.Tensor) -> torch.Tensor:
    return topk_topp_sampler.random_sample(logits.softmax(1), {})
