"""Copying a share of the finished answers, for the server to test its own output."""

import contextlib
import random
from collections.abc import AsyncGenerator, Callable
from dataclasses import dataclass

from vllm.lora.request import LoRARequest
from vllm.outputs import RequestOutput
from vllm.sampling_params import RequestOutputKind, SamplingParams

Outputs = AsyncGenerator[RequestOutput]


@dataclass(frozen=True, repr=False)
class Sample:
    tokens: list[int]
    key_id: str
    adapter: str | None


@dataclass(frozen=True)
class AnswerSampler:
    share: float
    take: Callable[[Sample], None]  # must not block

    def perhaps_watch(
        self, outputs: Outputs, params: SamplingParams, key_id: str, adapter: object
    ) -> Outputs:
        if random.SystemRandom().random() >= self.share:
            return outputs
        name = adapter.lora_name if isinstance(adapter, LoRARequest) else None
        return self._watch(outputs, params.output_kind == RequestOutputKind.DELTA, key_id, name)

    async def _watch(
        self, outputs: Outputs, in_pieces: bool, key_id: str, adapter: str | None
    ) -> Outputs:
        """Pass the outputs on, and take the first choice once it has finished."""
        tokens: list[int] = []
        async with contextlib.aclosing(outputs):
            async for output in outputs:
                for choice in getattr(output, "outputs", ()):
                    if choice.index != 0:
                        continue
                    if not in_pieces:
                        tokens = []
                    tokens += choice.token_ids
                    if choice.finish_reason in ("stop", "length"):
                        self.take(Sample(tokens, key_id, adapter))
                yield output
