"""Having vLLM's CPU build do what it does on a GPU."""

import contextlib
from collections.abc import Iterator
from typing import Any
from unittest.mock import patch

from vllm.platforms import current_platform


@contextlib.contextmanager
def async_scheduling(is_wanted: bool) -> Iterator[None]:
    """For an engine that starts in this block. The CPU platform would rule that scheduling out."""
    platform = type(current_platform)
    adjust = platform.check_and_update_config

    def as_on_a_gpu(config: Any) -> None:
        adjust(config)
        config.scheduler_config.async_scheduling = is_wanted

    with patch.object(platform, "check_and_update_config", staticmethod(as_on_a_gpu)):
        yield
