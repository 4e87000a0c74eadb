"""Settings of the detection service. They travel as environment variables, since under vLLM the
service runs in processes that vLLM starts."""

import math
import os
from dataclasses import dataclass

from wepa_vllm.detection.common.backend import DEFAULT_DEVICE
from wepa_vllm.engine.environment import switch

VERDICT_ONLY = "WEPA_VERDICT_ONLY"
CANARY_INTERVAL = "WEPA_CANARY_INTERVAL"
THREADS = "WEPA_DETECT_THREADS"
QUEUE = "WEPA_DETECT_QUEUE"
DEVICE = "WEPA_DETECT_DEVICE"
API_KEY = "WEPA_API_KEY"


def _number(name: str, default: float, least: float) -> float:
    try:
        value = float(os.environ.get(name) or default)
    except ValueError:
        value = math.nan
    if not least <= value < math.inf:
        raise ValueError(f"{name} must be a number, at least {least}")
    return value


@dataclass(frozen=True)
class ServiceSettings:
    verdict_only: bool = False
    canary_interval: float = 300  # seconds; 0 turns the canary off
    threads: int = 1
    queue: int = 32  # calls waiting or running
    device: str = DEFAULT_DEVICE

    @classmethod
    def from_environment(cls, default_threads: int) -> "ServiceSettings":
        return cls(
            verdict_only=switch(VERDICT_ONLY),
            canary_interval=_number(CANARY_INTERVAL, cls.canary_interval, 0),
            threads=int(_number(THREADS, default_threads, 1)),
            queue=int(_number(QUEUE, cls.queue, 1)),
            device=os.environ.get(DEVICE) or cls.device,
        )
