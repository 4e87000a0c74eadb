"""Copying a share of the finished answers, for the server to test its own output."""

import contextlib
import random
from collections import defaultdict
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
        answers: dict[int, list[int]] = defaultdict(list)
        async with contextlib.aclosing(outputs):
            async for output in outputs:
                for each in getattr(output, "outputs", ()):
                    if not in_pieces:
                        answers[each.index].clear()
                    answers[each.index] += each.token_ids
                    if each.index == 0 and each.finish_reason in ("stop", "length"):
                        self.take(Sample(answers.pop(0), key_id, adapter))
                yield output
