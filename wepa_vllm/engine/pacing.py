"""How much of a step the detector's prefills may take, so that they hold up no stream.

A step lasts as long as its tokens take, and every stream waits for it. So the scheduler gets the
detector's prefills a slice at a time. The model still sees each pass whole, through its KV cache.
"""

from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

from vllm.config import VllmConfig
from vllm.platforms import current_platform
from vllm.v1.core.sched.scheduler import Scheduler
from vllm.v1.request import Request, RequestStatus

from wepa_vllm.engine.prompt_logprobs import ROWS_AT_ONCE

_STREAMS_PER_TOKEN = 4  # a large batch hides a larger slice


@dataclass(frozen=True)
class _Pace:
    beside_streams: int  # tokens in a step
    when_idle: int  # tokens in a step; this bounds the wait of the next request to arrive
    passes: int  # at a time: enough to fill such steps


# A CPU pays for each token of a step, while a GPU's small steps mostly wait for the weights.
_CPU_PACE = _Pace(beside_streams=4, when_idle=512, passes=6)
_GPU_PACE = _Pace(beside_streams=128, when_idle=4096, passes=32)


@dataclass
class _Ledger:
    """What one scheduler has given to the detector."""

    passes: set[Request] = field(default_factory=set)  # all that it has offered a slice
    step: int | None = None
    left: int = 0  # tokens, in that step


_ledgers = WeakKeyDictionary[Scheduler, _Ledger]()


def _pace() -> _Pace:
    return _CPU_PACE if current_platform.is_cpu() else _GPU_PACE


def passes_at_once(config: VllmConfig) -> int:
    return max(1, min(_pace().passes, config.scheduler_config.max_num_seqs // 8))


def _is_v2(owner: VllmConfig | Scheduler) -> bool:
    return bool(getattr(owner, "use_v2_model_runner", True))  # the flag went with runner V1


def longest_pass(config: VllmConfig) -> int:
    """The most tokens in a pass. Runner V1 holds the logits of all that it gets in a step."""
    is_sliced = config.scheduler_config.enable_chunked_prefill and not config.model_config.is_hybrid
    longest: int = config.model_config.max_model_len - 1
    return longest if is_sliced or _is_v2(config) else min(longest, ROWS_AT_ONCE)


def _budget(streams: int) -> int:
    if not streams:
        return _pace().when_idle
    return max(_pace().beside_streams, streams // _STREAMS_PER_TOKEN)


def _begin_step(scheduler: Scheduler, ledger: _Ledger, least: int) -> None:
    """Set the step's budget. This looks at the detector's few requests, and at no stream."""
    ledger.passes = {each for each in ledger.passes if not each.is_finished()}
    running = sum(each.status == RequestStatus.RUNNING for each in ledger.passes)
    ledger.left = max(least, _budget(len(scheduler.running) - running))
    ledger.step = scheduler.current_step


def allowance(scheduler: Scheduler, request: Request, wanted: int) -> int:
    """How many of the `wanted` tokens one of the detector's requests gets in this step."""
    if not scheduler.scheduler_config.enable_chunked_prefill:
        return wanted
    if scheduler.need_mamba_block_aligned_split:  # such chunks must end where vLLM put them
        return wanted
    if not _is_v2(scheduler):
        wanted = min(wanted, ROWS_AT_ONCE)
    least = max(1, scheduler.num_prefill_lookahead)  # or vLLM would cut a slice down to nothing

    ledger = _ledgers.get(scheduler) or _ledgers.setdefault(scheduler, _Ledger())
    if ledger.step != scheduler.current_step:
        _begin_step(scheduler, ledger, least)
    ledger.passes.add(request)
    # A waiting request that got nothing would block all those behind it.
    assured = 0 if request.status == RequestStatus.RUNNING else least
    allowed = min(wanted, max(ledger.left, assured))
    ledger.left -= allowed
    return allowed
