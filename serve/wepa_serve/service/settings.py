"""Settings of the detection service. They travel as environment variables, since under vLLM the
service runs in processes that vLLM starts."""

import math
import os
from dataclasses import dataclass
from typing import TYPE_CHECKING

from wepa_vllm.internal import DEFAULT_DEVICE
from wepa_vllm.internal.serving import environment

if TYPE_CHECKING:
    from wepa_serve.reports.signing import Signer

VERDICT_ONLY = "WEPA_VERDICT_ONLY"
CANARY_INTERVAL = "WEPA_CANARY_INTERVAL"
THREADS = "WEPA_DETECT_THREADS"
QUEUE = "WEPA_DETECT_QUEUE"
DEVICE = "WEPA_DETECT_DEVICE"
API_KEY = "WEPA_API_KEY"
SIGNING_KEY = "WEPA_SIGNING_KEY_FILE"
EARLIER_PUBLIC_KEYS = "WEPA_EARLIER_PUBLIC_KEY_FILES"
DETECTOR_NAME = "WEPA_DETECTOR_NAME"
COUNT_BY_KEY = "WEPA_COUNT_BY_KEY"
SELF_TEST_SHARE = "WEPA_SELF_TEST_SHARE"


def _number(name: str, default: float, least: float) -> float:
    try:
        value = float(os.environ.get(name) or default)
    except ValueError:
        value = math.nan
    if not least <= value < math.inf:
        raise ValueError(f"{name} must be a number, at least {least}")
    return value


def signer() -> "Signer | None":
    earlier = list(filter(None, os.environ.get(EARLIER_PUBLIC_KEYS, "").split(os.pathsep)))
    if not (key_file := os.environ.get(SIGNING_KEY)):
        if earlier:
            raise ValueError("earlier public keys are published only beside a --signing-key")
        return None
    from wepa_serve.reports.signing import Signer

    return Signer(key_file, os.environ.get(DETECTOR_NAME) or "wepa-vllm", earlier)


@dataclass(frozen=True)
class ServiceSettings:
    verdict_only: bool = False
    canary_interval: float = 300  # seconds; 0 turns the canary off
    threads: int = 1
    queue: int = 32  # calls waiting or running
    device: str = DEFAULT_DEVICE
    self_test_share: float = 0  # of a server's marked answers
    counts_by_key: bool = False
    signer: "Signer | None" = None

    @classmethod
    def from_environment(cls, default_threads: int) -> "ServiceSettings":
        if (share := _number(SELF_TEST_SHARE, 0, 0)) > 1:
            raise ValueError(f"{SELF_TEST_SHARE} must be a share from 0 to 1, such as 0.01")
        return cls(
            verdict_only=environment.switch(VERDICT_ONLY),
            canary_interval=_number(CANARY_INTERVAL, cls.canary_interval, 0),
            threads=int(_number(THREADS, default_threads, 1)),
            queue=int(_number(QUEUE, cls.queue, 1)),
            device=os.environ.get(DEVICE) or cls.device,
            self_test_share=share,
            counts_by_key=environment.switch(COUNT_BY_KEY),
            signer=signer(),
        )
