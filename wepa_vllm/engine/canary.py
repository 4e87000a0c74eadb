"""The requests by which an engine proves that it marks, and the verdict on their output."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Literal, get_args

from wepa_vllm.detection.common.options import Options
from wepa_vllm.detection.pipeline import Pipeline
from wepa_vllm.keyfile import KeyEntry

if TYPE_CHECKING:
    from vllm.config import ModelConfig
    from vllm.sampling_params import SamplingParams

_TOKENS = 26
_ALPHA = 1e-6

Reason = Literal["paused", "overloaded"]  # vLLM pauses an engine to put it to sleep
REASONS: tuple[Reason, ...] = get_args(Reason)


class NotNow(Exception):
    """The engine takes no such request at present, which says nothing about its marking."""

    def __init__(self, reason: Reason) -> None:
        super().__init__(f"the engine is {'asleep or ' * (reason == 'paused')}{reason}")
        self.reason = reason


def prompt(config: ModelConfig) -> list[int]:
    """The BOS token, without which some models only repeat themselves, and an ordinary one."""
    size = config.get_vocab_size()
    first = getattr(config.hf_text_config, "bos_token_id", None)
    opening = [first] if isinstance(first, int) and 0 <= first < size else []
    return [*opening, size // 100]


def requests(config: ModelConfig, key: KeyEntry) -> list[SamplingParams]:
    """Short texts of high entropy: one without cuts, and one with all three, set wide."""
    from vllm.sampling_params import SamplingParams

    length = min(_TOKENS, config.max_model_len - len(prompt(config)))
    half = config.get_vocab_size() // 2
    request = partial(SamplingParams, temperature=2.0, max_tokens=length, ignore_eos=True)
    return [
        request(extra_args={"wepa_key": key.id}),
        request(extra_args={"wepa_key": key.id}, top_k=half, top_p=0.98, min_p=1e-9),
    ]


def all_marked(texts: Sequence[Sequence[int]], key: KeyEntry) -> bool:
    pipeline = Pipeline.of([key], None, threads=1)
    results = pipeline.test(pipeline.tokenize_all(texts), Options(alpha=_ALPHA))
    return all(result.watermarked for result in results)
