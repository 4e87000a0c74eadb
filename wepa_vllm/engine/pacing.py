"""How much of a step the detector's prefills may take, so that they hold up no stream.

A step lasts as long as its tokens take, and every stream waits for it. So the scheduler gets the
detector's prefills a slice at a time. The model still sees each pass whole, through its KV cache.
"""

from weakref import WeakKeyDictionary

from vllm.config import VllmConfig
from vllm.platforms import current_platform
from vllm.v1.core.sched.scheduler import Scheduler
from vllm.v1.request import Request, RequestStatus

from wepa_vllm.engine import stamp

# A CPU pays for each token of a step, while a GPU's small steps mostly wait for the weights.
_CPU_SLICE = 4
_GPU_SLICE = 128
_STREAMS_PER_TOKEN = 4  # a large batch hides a larger slice
# Tokens in a step with nothing else running. This bounds the wait of the next request to arrive.
_CPU_IDLE = 512
_GPU_IDLE = 4096
# Passes at a time: enough to fill such steps.
_CPU_PASSES = 6
_GPU_PASSES = 32
_spent = WeakKeyDictionary[Scheduler, tuple[int, int]]()  # a step, and the tokens given out in it


def passes_at_once(config: VllmConfig) -> int:
    most = _CPU_PASSES if current_platform.is_cpu() else _GPU_PASSES
    return max(1, min(most, config.scheduler_config.max_num_seqs // 8))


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
    on_cpu = current_platform.is_cpu()
    least = max(1, scheduler.num_prefill_lookahead)  # or vLLM would cut a slice down to nothing
    others = sum(not _is_background(other) for other in scheduler.running)
    budget = max(_CPU_SLICE if on_cpu else _GPU_SLICE, others // _STREAMS_PER_TOKEN, least)
    if not others:
        budget = _CPU_IDLE if on_cpu else _GPU_IDLE

    step, spent = _spent.get(scheduler, (None, 0))
    spent = spent if step == scheduler.current_step else 0
    # A waiting request that got nothing would block all those behind it.
    allowed = min(
        wanted, max(budget - spent, 0 if request.status == RequestStatus.RUNNING else least)
    )
    _spent[scheduler] = scheduler.current_step, spent + allowed
    return allowed
