"""Copying a share of the finished answers, for the server to test its own output."""

import contextlib
import random
from collections.abc import AsyncGenerator, Callable
from dataclasses import dataclass

from vllm.lora.request import LoRARequest
from vllm.outputs import RequestOutput
from vllm.sampling_params import RequestOutputKind, SamplingParams

from wepa_kernels.reference.contexts import answer_begin
from wepa_vllm.engine.reasoning import Markers

Outputs = AsyncGenerator[RequestOutput]


@dataclass(frozen=True, repr=False)
class Sample:
    tokens: list[int]  # those that follow any reasoning
    key_id: str
    adapter: str | None


@dataclass(frozen=True)
class AnswerSampler:
    share: float
    take: Callable[[Sample], None]  # must not block
    markers: Markers  # that end reasoning

    def perhaps_watch(
        self,
        outputs: Outputs,
        params: SamplingParams,
        key_id: str,
        adapter: object,
        may_reason: bool,
    ) -> Outputs:
        if random.SystemRandom().random() >= self.share:
            return outputs
        name = adapter.lora_name if isinstance(adapter, LoRARequest) else None

        def finished(tokens: list[int], was_cut_off: bool) -> None:
            begin = answer_begin(tokens, self.markers) if may_reason else 0
            is_all_reasoning = self.markers and may_reason and was_cut_off and not begin
            if tokens[begin:] and not is_all_reasoning:
                self.take(Sample(tokens[begin:], key_id, name))

        return _watch(outputs, params.output_kind == RequestOutputKind.DELTA, finished)


async def _watch(
    outputs: Outputs, in_pieces: bool, finished: Callable[[list[int], bool], None]
) -> Outputs:
    """Pass the outputs on, and hand over the first choice once it has finished."""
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
                    finished(tokens, choice.finish_reason == "length")
            yield output
