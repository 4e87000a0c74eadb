"""The core that both runners share: a table of request slots, and one kernel call a step."""

import itertools
import os
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from vllm.config import VllmConfig
from vllm.logger import init_logger
from vllm.sampling_params import SamplingParams

from wepa_kernels import usable_cores
from wepa_kernels.layout import I64, REQUEST
from wepa_vllm.automaton import Automaton
from wepa_vllm.engine import stamp
from wepa_vllm.engine.admission import is_greedy
from wepa_vllm.requests import SamplingRule, SubkeyTable

logger = init_logger(f"vllm.{__name__}")


def backend_name(device_type: str) -> str:
    """Triton's interpreter stands in for a GPU when it is switched on."""
    interpreted = os.environ.get("TRITON_INTERPRET") == "1"
    return "triton" if device_type != "cpu" or interpreted else "numba"


class Marker:
    def __init__(
        self, keys: Sequence[Automaton], config: VllmConfig, device: torch.device, slots: int
    ) -> None:
        self._keys, self._active = {key.id: key for key in keys}, keys[0]
        self._subkeys = SubkeyTable(keys)
        self._vocabulary = config.model_config.get_vocab_size()
        # For requests without a stamp: the same on all ranks, and new at each start.
        engine = f"{config.instance_id} {config.parallel_config.data_parallel_rank}"
        self._spare_nonces = (f"{engine} {number}" for number in itertools.count())
        self._table = np.zeros(slots, REQUEST)
        self._has_cuts = np.zeros(slots, bool)
        self._changed = False
        self._backend = backend_name(device.type)
        if self._backend == "triton":
            self._device_table = self._table_tensor().to(device, copy=True)
            self._device_subkeys = torch.tensor(self._subkeys.subkeys.view(np.int32), device=device)
        if device.type == "cpu":
            # vLLM's attention uses Intel's AMX without asking Linux for it; only a large enough
            # matrix product asks. With a small model, the short prompts of our warm-up and canary
            # come before any, and would end the engine with SIGILL. Other CPUs ignore this call.
            torch.cpu._init_amx()
        self._warm_up(device)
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
        key_id, nonce = str(decided.key_id), str(decided.nonce)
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
        """`slots` and `positions` are [rows], on the device; `used` is the slots, on the host."""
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

        if self._changed:
            # Pinning copies the table, so later requests cannot alter a transfer in flight.
            table = self._table_tensor().pin_memory() if logits.is_cuda else self._table_tensor()
            self._device_table.copy_(table, non_blocking=True)
            self._changed = False
        any_cuts = bool(self._has_cuts[used].any())
        sample(logits, self._device_table, slots, positions, self._device_subkeys, any_cuts)

    def _table_tensor(self) -> torch.Tensor:
        return torch.from_numpy(self._table.view(np.int32).reshape(len(self._table), -1))

    def _warm_up(self, device: torch.device) -> None:
        """Compile now, so that no request waits and a broken kernel stops the start-up."""
        self.assign(0, self._subkeys.request(self._active, b"", SamplingRule(top_p=0.9)))
        for slot_type in (torch.int32, torch.int64):
            logits = torch.zeros((1, self._vocabulary), dtype=torch.float32, device=device)
            slots = torch.zeros(1, dtype=slot_type, device=device)
            self.mark(logits, slots, slots.long(), np.zeros(1, np.int64))
            if int(logits.isfinite().sum()) != 1:
                raise RuntimeError(f"WEPA's {self._backend} sampling kernel failed its self-test")
        self.assign(0, None)
