"""The logits processor. One class serves both model runners, since they share an entry point."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch

from wepa_vllm import devices
from wepa_vllm.engine import checks, environment, stamp, worker_keys
from wepa_vllm.engine.outputs import OutputTable

if TYPE_CHECKING:
    from vllm.config import VllmConfig
    from vllm.sampling_params import SamplingParams
    from vllm.v1.sample.logits_processor.interface import BatchUpdate
    from vllm.v1.worker.gpu.sample.logits_processor.interface import (
        LogitsContext,
        LogitsProcRequestState,
    )

    from wepa_vllm.engine.marker import Marker

# Each runner insists on its own base class; a vLLM release may lack either.
try:
    from vllm.v1.sample.logits_processor import LogitsProcessor as BaseV1
    from vllm.v1.sample.logits_processor import process_dict_updates
except ImportError:
    BaseV1 = type("BaseV1", (), {})
try:
    from vllm.v1.worker.gpu.sample.logits_processor import LogitsProcessor as BaseV2
except ImportError:
    BaseV2 = type("BaseV2", (), {})


class _Row(NamedTuple):
    """A marked request of runner V1."""

    request: np.void
    continued: list[int]  # the part of its answer that stands in its prompt
    output: list[int]  # which vLLM extends

    @property
    def length(self) -> int:
        return len(self.continued) + len(self.output)


def _tokens_on_the_host(states: LogitsProcRequestState) -> int:
    """How many tokens of a request runner V2 may keep in the host's memory.

    It keeps them all on the device for some drafters, and under confidential computing.
    """
    table = states.all_token_ids
    is_on_host = hasattr(table, "_uva_buf")
    return int(table.gpu.shape[1]) if is_on_host else 0


def _warm_up_final_draw(config: VllmConfig, states: LogitsProcRequestState) -> None:
    """Compile the kernel with which runner V2 picks the token that we leave.

    It gets float32 logits after us. vLLM's own warm-up gives those to FlashInfer instead.
    """
    from vllm.v1.worker.gpu.sample.gumbel import gumbel_sample

    if devices.backend_name(states.device.type) != "triton":
        return
    logits = torch.zeros((1, states.vocab_size), dtype=torch.float32, device=states.device)
    temperatures = torch.zeros(1, dtype=torch.float32, device=states.device)
    zero = torch.zeros(1, dtype=torch.int64, device=states.device)
    for slots in (zero.int(), zero):  # vLLM's releases differ in this
        gumbel_sample(
            logits,
            slots,
            temperatures,
            seed=zero,
            pos=zero,
            apply_temperature=False,
            is_drafting=False,
            use_fp64=config.model_config.use_fp64_gumbel,
        )


class WepaLogitsProcessor(BaseV1, BaseV2):
    """Leaves only the watermarked token finite, so that later sampling stages cannot change it.

    Runner V1 passes (config, device, is_pin_memory), and runner V2 (config, request states).
    With no key configured, every method returns at once.
    """

    def __init__(
        self,
        vllm_config: VllmConfig,
        source: torch.device | LogitsProcRequestState,
        is_pin_memory: bool | None = None,
    ) -> None:
        self._marker = None
        self._left_to_vllm: dict[int, bool] = {}  # V1: the rows that it draws at random
        keys = environment.keys()
        if not keys:
            checks.check_keyless_worker(vllm_config)
            return
        from vllm.distributed import get_pp_group

        from wepa_vllm.engine.marker import Marker

        checks.check_engine(vllm_config)
        if not get_pp_group().is_last_rank:  # only the last stage of a pipeline samples
            return
        self._states = source
        self._rows: dict[int, _Row] = {}  # V1
        if is_pin_memory is None:  # runner V2
            device = source.device
            slots = source.max_num_reqs
            tokens_to_mirror = _tokens_on_the_host(source)
            _warm_up_final_draw(vllm_config, source)
        else:
            device = source
            slots = vllm_config.scheduler_config.max_num_seqs
            tokens_to_mirror = None
        self._outputs = OutputTable(slots)  # V1
        automata = [key.automaton for key in keys if key.is_in_use]
        self._marker = Marker(automata, vllm_config, torch.device(device), slots, tokens_to_mirror)
        worker_keys.MARKERS.add(self._marker)

    @classmethod
    def validate_params(cls, sampling_params: SamplingParams) -> None:
        # All that still runs if VLLM_PLUGINS shuts out the hooks and runner V1 drops this class.
        if environment.key_file():
            checks.check_installation()

    def apply(self, logits: torch.Tensor, ctx: LogitsContext | None = None) -> torch.Tensor:
        if self._marker is None:
            return logits
        if ctx is not None:
            self._apply_v2(self._marker, logits, ctx)
        elif self._rows:
            self._apply_v1(self._marker, logits)
        return logits

    # Runner V2: a request keeps its slot, and we run before temperature.

    def _apply_v2(self, marker: Marker, logits: torch.Tensor, ctx: LogitsContext) -> None:
        slots = ctx.expanded_idx_mapping
        if marker.needs_history(ctx.idx_mapping_np):
            committed = self._states.all_token_ids.gpu
            marker.read_on_device(slots, ctx.pos, committed, ctx.input_ids, ctx.expanded_local_pos)
        marker.mark(logits, slots, ctx.pos, ctx.idx_mapping_np)

    def add_request(self, req_idx: int, sampling_params: SamplingParams) -> bool:
        if self._marker is None:
            return False
        last_prompt_position = int(self._states.prompt_len.np[req_idx]) - 1
        request = self._marker.request(sampling_params, last_prompt_position)
        self._marker.assign(req_idx, request)
        return request is not None

    # Runner V1: requests move between rows, and we run after temperature and min-p.

    def _apply_v1(self, marker: Marker, logits: torch.Tensor) -> None:
        rows = [row for row in self._rows if row < len(logits)]
        batch = np.full((2, len(logits)), -1, np.int64)  # each row's slot, and its position
        batch[:, rows] = rows, [self._rows[row].length for row in rows]
        used = batch[0, rows]
        if marker.needs_history(used):
            for row in rows:
                self._outputs.follow(row, self._rows[row].continued, self._rows[row].output)
            marker.read_on_host(batch[0], batch[1], self._outputs.tokens)
        slots, positions = devices.upload(batch, logits.device)
        marker.mark(logits, slots, positions, used)

    def is_argmax_invariant(self) -> bool:
        return True  # greedy rows are left alone

    @property
    def decides_every_row(self) -> bool:
        """Whether the highest logit of each row is its token, once we have run."""
        return self._marker is not None and not self._left_to_vllm

    def update_state(self, batch_update: BatchUpdate | None) -> None:
        marker = self._marker
        if marker is None or batch_update is None:
            return

        def track(
            params: SamplingParams, prompt: list[int] | None, output: list[int]
        ) -> _Row | None:
            last_prompt_position = max(0, len(prompt or ()) - 1)
            request = marker.request(params, last_prompt_position, already_scaled=True)
            if request is None:
                return None
            # Here positions count from the answer's start, which a continued one has in its prompt.
            continued = (prompt or [])[int(request["origin"]) + 1 :]
            request["origin"] = 0
            return _Row(request, continued, output)

        def is_drawn(params: SamplingParams, *_: object) -> bool | None:
            greedy = params.sampling_type.name == "GREEDY"
            return None if greedy or isinstance(stamp.get(params), stamp.Marked) else True

        process_dict_updates(self._rows, batch_update, track)
        process_dict_updates(self._left_to_vllm, batch_update, is_drawn)
        for row, each in self._rows.items():
            marker.assign(row, each.request)
