"""The core that both runners share: a table of request slots, and one kernel call a step."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from vllm.config import VllmConfig
from vllm.logger import init_logger
from vllm.sampling_params import SamplingParams

from wepa_kernels import usable_cores
from wepa_kernels.layout import I64, REQUEST
from wepa_vllm.automata.base import Automaton
from wepa_vllm.engine import stamp
from wepa_vllm.engine.admission import is_greedy
from wepa_vllm.requests import SamplingRule, SubkeyTable
from wepa_vllm.selfcheck import sampling as selfcheck
from wepa_vllm.selfcheck.device import backend_name

logger = init_logger(f"vllm.{__name__}")


class Marker:
    def __init__(
        self, keys: Sequence[Automaton], config: VllmConfig, device: torch.device, slots: int
    ) -> None:
        self._keys = {key.id: key for key in keys}
        self._active = keys[0]
        self._subkeys = SubkeyTable(keys)
        self._vocabulary = config.model_config.get_vocab_size()
        # For requests without a stamp: the same on all ranks, and new at each start.
        engine = f"{config.instance_id} {config.parallel_config.data_parallel_rank}"
        self._spare_nonces = (f"{engine} {number}" for number in itertools.count())
        self._table = np.zeros(slots, REQUEST)
        self._has_cuts = np.zeros(slots, bool)
        self._changed = False
        self._backend = backend_name(device.type)
        # The table and subkeys on the device are made at the first step. vLLM 0.32 and 0.33 build
        # us while they load the model, and level-2 sleep discards whatever was allocated then.
        self._on_device: tuple[torch.Tensor, torch.Tensor] | None = None
        if device.type == "cpu":
            # vLLM's attention uses Intel's AMX without asking Linux for it; only a large enough
            # matrix product asks. With a small model, the short prompts of our warm-up and canary
            # come before any, and would end the engine with SIGILL. Other CPUs ignore this call.
            torch.cpu._init_amx()
        selfcheck.compare(str(device), self._vocabulary)  # which compiles the kernels too
        logger.info("WEPA marks output with key %s on the %s kernels.", keys[0].id, self._backend)

    def request(
        self, params: SamplingParams, origin: int, already_scaled: bool = False
    ) -> np.void | None:
        """A request's record, or None to leave it unmarked. Raising here would end the engine.

        `already_scaled` says that temperature and min-p come before us.
        """
        decided = stamp.get(params)
        if decided is None:  # vLLM's warm-up, or a request that was put together by hand
            spare = next(self._spare_nonces) if params.seed is None else params.seed
            decided = stamp.Marked(self._active.id, str(spare))
        if not isinstance(decided, stamp.Marked) or is_greedy(params):
            return None
        key_id = str(decided.key_id)
        nonce = str(decided.nonce)
        if key_id not in self._keys:
            logger.error_once("A request names a key that this worker lacks; using the active key.")
        top_k = params.top_k if params.top_k < self._vocabulary else 0
        rule = SamplingRule(params.temperature, params.min_p, top_k, params.top_p)
        if already_scaled:
            rule = replace(rule, temperature=1.0, min_p=0.0)
        key = self._keys.get(key_id, self._active)
        return self._subkeys.request(key, nonce.encode(errors="replace"), rule, origin)

    def assign(self, slot: int, request: np.void | None) -> None:
        self._table[slot] = 0 if request is None else request
        record = self._table[slot]
        self._has_cuts[slot] = request is not None and (
            record["top_k"] > 0 or record["top_p"] < 1 or record["log_min_p"] > -np.inf
        )
        self._changed = True

    def mark(
        self, logits: torch.Tensor, slots: torch.Tensor, positions: torch.Tensor, used: I64
    ) -> None:
        """Leave one finite token in each marked row.

        `slots` and `positions` are [rows], on the device; `used` is the slots, on the host.
        """
        if not self._table["states"][used].any():
            return
        if self._backend == "numba":
            from wepa_kernels.cpu.sampling import sample as sample_on_cpu

            arrays = logits.numpy(), self._table, slots.numpy(), positions.numpy()
            sample_on_cpu(
                *arrays, self._subkeys.subkeys, min(torch.get_num_threads(), usable_cores())
            )
            return
        from wepa_kernels.triton.sampling import sample

        if self._on_device is None:
            words = torch.tensor(self._subkeys.subkeys.view(np.int32), device=logits.device)
            self._on_device = self._table_tensor().to(logits.device, copy=True), words
        table, subkeys = self._on_device
        if self._changed:
            # Pinning copies the table, so later requests cannot alter a transfer in flight.
            host = self._table_tensor().pin_memory() if logits.is_cuda else self._table_tensor()
            table.copy_(host, non_blocking=True)
            self._changed = False
        sample(logits, table, slots, positions, subkeys, bool(self._has_cuts[used].any()))

    def _table_tensor(self) -> torch.Tensor:
        return torch.from_numpy(self._table.view(np.int32).reshape(len(self._table), -1))
