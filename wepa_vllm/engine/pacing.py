"""How much of a step the detector's prefills may take, so that they hold up no stream.

A step lasts as long as its tokens take, and every stream waits for it. So the scheduler gets the
detector's prefills a slice at a time. The model still sees each pass whole, through its KV cache.
"""

from vllm.platforms import current_platform
from vllm.v1.core.sched.scheduler import Scheduler
from vllm.v1.request import Request

from wepa_vllm.engine import stamp

# A CPU pays for each token of a step, while a GPU's small steps mostly wait for the weights.
_CPU_SLICE, _GPU_SLICE = 4, 128
_STREAMS_PER_TOKEN = 4  # a large batch hides a larger slice
_IDLE_SLICES = 16  # with nothing else running; bounds the wait of the next request to arrive


def _is_background(request: Request) -> bool:
    return isinstance(stamp.get(request.sampling_params), stamp.Background)


def allowance(scheduler: Scheduler, request: Request, wanted: int) -> int:
    """How many of the `wanted` tokens this request gets in the step being scheduled."""
    if not _is_background(request):
        return wanted
    if not scheduler.scheduler_config.enable_chunked_prefill:
        return wanted
    if scheduler.need_mamba_block_aligned_split:  # such chunks must end where vLLM put them
        return wanted
    least = _CPU_SLICE if current_platform.is_cpu() else _GPU_SLICE
    least = max(least, scheduler.num_prefill_lookahead)  # or vLLM would cut a slice down to nothing
    others = sum(not _is_background(other) for other in scheduler.running)
    return min(wanted, max(least, others // _STREAMS_PER_TOKEN) if others else least * _IDLE_SLICES)
