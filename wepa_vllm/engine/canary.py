"""The requests by which an engine proves that it marks, and the verdict on their output."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from wepa_vllm.detection.common.options import Options
from wepa_vllm.detection.pipeline import Pipeline
from wepa_vllm.keyfile import KeyEntry

if TYPE_CHECKING:
    from vllm.config import ModelConfig
    from vllm.sampling_params import SamplingParams

_TOKENS = 24
_ALPHA = 1e-6


def prompt(config: ModelConfig) -> list[int]:
    return [config.get_vocab_size() // 100]  # a token that is unlikely to be special


def requests(config: ModelConfig) -> list[SamplingParams]:
    """Short texts of high entropy: one without cuts, and one with all three, set wide."""
    from vllm.sampling_params import SamplingParams

    length = min(_TOKENS, config.max_model_len - 1)
    half = config.get_vocab_size() // 2
    return [
        SamplingParams(temperature=2.0, max_tokens=length, ignore_eos=True),
        SamplingParams(
            temperature=2.0, max_tokens=length, ignore_eos=True, top_k=half, top_p=0.98, min_p=1e-9
        ),
    ]


def all_marked(texts: Sequence[Sequence[int]], key: KeyEntry) -> bool:
    pipeline = Pipeline([key], None, threads=1)
    results = pipeline.test(list(map(pipeline.tokenize, texts)), Options(alpha=_ALPHA))
    return all(result.watermarked for result in results)
