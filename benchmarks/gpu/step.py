"""The time of a sampling step, beside vLLM's and beside the floor that the bandwidth sets.

Every entrant starts from float32 logits, as it does in runner V2. Our own figures come first, so
that they are saved whatever becomes of vLLM's kernels.
"""

import statistics
import time
from collections.abc import Callable
from functools import cache, partial
from itertools import product

import torch

from benchmarks.gpu.scales import LOGIT_SPREAD, Checks, Figures, Scale
from wepa_vllm.requests import SamplingRule
from wepa_vllm.selfcheck import PUBLIC_KEYS, long_step

Work = Callable[[torch.Tensor], object]

RULES = {"no cuts": SamplingRule(0.7), "top-p 0.9": SamplingRule(0.7, top_p=0.9)}
_EARLY = 16  # tokens
_HEAD_START = 5_000_000  # cycles of the GPU, which are about 3 ms
_LATE = "context key, late"
_VLLM_KEY = 2**40 + 3


def _race(
    entrants: dict[str, Work], fresh: Callable[[], torch.Tensor], repeats: int
) -> dict[str, Figures]:
    """Each entrant's median time on the device, and that of the host to launch its kernels.

    The device idles until all launches are queued, so neither time holds the other.
    """

    def once(work: Work) -> tuple[float, float]:
        start, end = (torch.cuda.Event(enable_timing=True) for _ in range(2))
        torch.cuda._sleep(_HEAD_START)
        given = fresh()
        start.record()
        began = time.perf_counter()
        work(given)
        host_ms = 1e3 * (time.perf_counter() - began)
        end.record()
        torch.cuda.synchronize()
        return start.elapsed_time(end), host_ms

    for work in entrants.values():  # this compiles it
        once(work)
    turns = [{name: once(work) for name, work in entrants.items()} for _ in range(repeats)]
    return {
        name: {
            "device_ms": statistics.median(turn[name][0] for turn in turns),
            "host_ms": statistics.median(turn[name][1] for turn in turns),
        }
        for name in entrants
    }


def _logits(scale: Scale, rows: int) -> torch.Tensor:
    """With the ties that a model's half precision leaves."""
    logits = LOGIT_SPREAD * torch.randn((rows, scale.vocabulary), device="cuda")
    return logits.bfloat16().float()


@cache
def _bandwidth(scale: Scale) -> Figures:
    """Bytes read and written in a copy that no cache can hold."""
    source = torch.zeros(scale.bytes_to_copy // 4, device="cuda")
    target = torch.zeros(scale.bytes_to_copy // 4, device="cuda")
    ms = _race({"copy": target.copy_}, lambda: source, scale.repeats)["copy"]["device_ms"]
    return {"bytes_per_second": 2 * scale.bytes_to_copy / (ms / 1e3)}


@cache
def _ours(scale: Scale, rows: int, rule: SamplingRule) -> Figures:
    early = long_step.random_outputs(rows, _EARLY)
    late = long_step.random_outputs(rows, scale.outputs[-1])
    entrants = {
        "ring": long_step.step("cuda", rule, early, PUBLIC_KEYS[0]),
        "context key, early": long_step.step("cuda", rule, early),
        _LATE: long_step.step("cuda", rule, late),
    }
    times = _race(entrants, partial(_logits, scale, rows), scale.repeats)
    moved = 2 * 4 * rows * scale.vocabulary  # one read and one write of the logits
    floor_ms = 1e3 * moved / _bandwidth(scale)["bytes_per_second"]
    for each in times.values():
        each["over_floor"] = each["device_ms"] / floor_ms
    shown = [f"{name} {each['device_ms']:.3f} ms" for name, each in times.items()]
    summary = "; ".join([*shown, f"floor {floor_ms:.3f} ms"])
    return {
        "times": times,
        "floor_ms": floor_ms,
        "tokens_when_late": len(late[0]),
        "summary": summary,
    }


def _vllms(scale: Scale, rows: int, rule: SamplingRule) -> Figures:
    from vllm.v1.sample.ops.topk_topp_sampler import apply_top_k_top_p
    from vllm.v1.worker.gpu.sample.watermark import philox_gumbel_sample

    from wepa_vllm.engine import own_sampler

    contexts = torch.randint(scale.vocabulary, (rows, 4), device="cuda")
    top_k, top_p = own_sampler.cuts("cuda", rule, rows)

    def watermark_kernel(logits: torch.Tensor) -> torch.Tensor:
        return philox_gumbel_sample(logits, contexts, _VLLM_KEY)

    def watermark_step(logits: torch.Tensor) -> torch.Tensor:
        """Without its search for repeated contexts. Its cuts are always Triton's."""
        return watermark_kernel(apply_top_k_top_p(logits.div_(rule.temperature), top_k, top_p))

    entrants = {
        f"{own_sampler.name('cuda', rule)} sampler": own_sampler.step("cuda", rule, rows),
        "watermark step": watermark_step,
        "watermark kernel": watermark_kernel,
        "pick after our step": own_sampler.final_draw("cuda", 0.0, rows),
    }
    times = _race(entrants, partial(_logits, scale, rows), scale.repeats)
    # vLLM's step ends with a token, so ours is charged for the pick of the one that it leaves.
    pick_ms = times["pick after our step"]["device_ms"]
    ratios = {
        name: (ours["device_ms"] + pick_ms) / times["watermark step"]["device_ms"]
        for name, ours in _ours(scale, rows, rule)["times"].items()
    }
    shown = [f"{name} {each['device_ms']:.3f} ms" for name, each in times.items()]
    summary = "; ".join([*shown, f"ours late is {ratios[_LATE]:.2f} times its watermark step"])
    return {"times": times, "ours_over_its_watermark_step": ratios, "summary": summary}


def checks(scale: Scale) -> Checks:
    torch.manual_seed(0)
    sides = {"ours": _ours, "vLLM's": _vllms}
    with scale.gpu():
        yield "bandwidth", partial(_bandwidth, scale)
        for side, cuts, rows in product(sides, RULES, scale.batches):
            yield f"{side}, batch {rows}, {cuts}", partial(sides[side], scale, rows, RULES[cuts])
