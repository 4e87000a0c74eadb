"""The core that both runners share: a table of request slots, and one kernel call a step.

Where a batch has requests under context keys, a `read_` call first gives their rows their subkeys.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from vllm.config import VllmConfig
from vllm.logger import init_logger
from vllm.sampling_params import SamplingParams

from wepa_kernels import usable_cores
from wepa_kernels.layout import I32, I64, REQUEST, History, marker_table
from wepa_vllm import devices
from wepa_vllm.automata.base import Automaton
from wepa_vllm.automata.context import Context
from wepa_vllm.automata.ring import Ring
from wepa_vllm.engine import reasoning, stamp
from wepa_vllm.engine.cold import is_greedy
from wepa_vllm.requests import Occasion, SamplingRule, SubkeyTable
from wepa_vllm.selfcheck import contexts as context_check
from wepa_vllm.selfcheck import sampling as sampling_check

if TYPE_CHECKING:
    from wepa_kernels.triton.mirror import Mirror

logger = init_logger(f"vllm.{__name__}")


class _OnDevice(NamedTuple):
    table: torch.Tensor
    subkeys: torch.Tensor
    markers: torch.Tensor


def _new_mirror(slots: int, longest: int, device: torch.device) -> "Mirror":
    """Call this while the model loads, so that vLLM counts the memory before it sizes its cache.

    Sleep may discard the contents. It also preempts every request, which resets its slot.
    """
    from wepa_kernels.triton.mirror import Mirror

    mirror = Mirror(slots, longest, device)
    if longest:
        logger.info(
            "WEPA keeps the first %d tokens of each output on the device, in %.1f MiB.",
            mirror.tokens.shape[1],
            mirror.tokens.nbytes / 2**20,
        )
    return mirror


def _within(number: object, limit: int) -> int:
    """A number of a stamp, or 0 if the stamp was put together by hand and it is out of range."""
    return number if isinstance(number, int) and 0 <= number < limit else 0


class Marker:
    def __init__(
        self,
        keys: Sequence[Automaton],
        config: VllmConfig,
        device: torch.device,
        slots: int,
        tokens_to_mirror: int | None,
    ) -> None:
        """`tokens_to_mirror` is how many tokens of an output may lie in the host's memory, for a
        runner that calls `read_on_device`. It is None for one that calls `read_on_host`."""
        self._keys = {key.id: key for key in keys}
        self._active = keys[0]
        self._subkeys = SubkeyTable(keys, rows=slots * (1 + config.num_speculative_tokens))
        self._markers = marker_table(reasoning.announced(config))
        self._device = device
        self._vocabulary = config.model_config.get_vocab_size()
        # For requests without a stamp: the same on all ranks, and new at each start.
        engine = f"{config.instance_id} {config.parallel_config.data_parallel_rank}"
        self._spare_nonces = (f"{engine} {number}" for number in itertools.count())
        self._table = np.zeros(slots, REQUEST)
        self._has_cuts = np.zeros(slots, bool)
        self._changed = False
        self._backend = devices.backend_name(device.type)
        # The table and subkeys on the device are made at the first step. vLLM 0.32 and 0.33 build
        # us while they load the model, and level-2 sleep discards whatever was allocated then.
        self._on_device: _OnDevice | None = None
        if device.type == "cpu":
            # vLLM's attention uses Intel's AMX without asking Linux for it; only a large enough
            # matrix product asks. With a small model, the short prompts of our warm-up and canary
            # come before any, and would end the engine with SIGILL. Other CPUs ignore this call.
            torch.cpu._init_amx()
        sampling_check.compare(str(device), self._vocabulary)  # which compiles the kernels too
        self._mirror: Mirror | None = None
        self._reads_contexts = any(isinstance(key, Context) for key in keys)
        if self._reads_contexts:
            context_check.compare(str(device))
            if tokens_to_mirror is not None and self._backend == "triton":
                self._mirror = _new_mirror(slots, tokens_to_mirror, device)
        logger.info("WEPA marks output with key %s on the %s kernels.", keys[0].id, self._backend)

    def has(self, key_id: str) -> bool:
        return key_id in self._keys

    def can_add(self, key: Automaton) -> bool:
        """A context key needs memory and settings of the runner that only a start can arrange."""
        return self._reads_contexts or not isinstance(key, Context)

    def add(self, keys: Sequence[Automaton]) -> None:
        self._keys |= {key.id: key for key in keys}
        if rings := [key for key in keys if isinstance(key, Ring)]:
            self._subkeys.add(rings)
            self._on_device = None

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
        occasion = Occasion(
            sample=_within(decided.sample, 2**30),
            max_tokens=params.max_tokens or 2**31,
            repeats=_within(decided.repeats, 2**31),
            continued=_within(decided.continued, origin + 1),
            reasons=decided.reasons is True,
        )
        return self._subkeys.request(key, nonce.encode(errors="replace"), rule, origin, occasion)

    def assign(self, slot: int, request: np.void | None) -> None:
        self._table[slot] = 0 if request is None else request
        record = self._table[slot]
        self._has_cuts[slot] = request is not None and (
            record["top_k"] > 0 or record["top_p"] < 1 or record["log_min_p"] > -np.inf
        )
        if self._mirror and record["lanes"]:
            self._mirror.reset(slot)
        self._changed = True

    def needs_history(self, used: I64) -> bool:
        """Whether a request in these slots has a context key, so that a `read_` call must come
        before `mark`."""
        return bool(self._table["lanes"][used].any())

    def read_on_device(
        self,
        slots: torch.Tensor,
        positions: torch.Tensor,
        tokens: torch.Tensor,
        drafts: torch.Tensor,
        depths: torch.Tensor,
    ) -> None:
        """Give the rows their subkeys. The last three arguments are as in `History`."""
        self._reserve(len(slots))
        if self._mirror is None:
            on_host = History(tokens.numpy(), drafts.numpy(), depths.numpy(), self._markers)
            self._fill_on_host(slots.numpy(), positions.numpy(), on_host)
            return
        from wepa_kernels.triton.contexts import fill

        table, subkeys, markers = self._tensors()
        history = History(tokens, drafts, depths, markers)
        fill(subkeys, table, slots, positions, history, self._mirror)

    def read_on_host(self, slots: I64, positions: I64, tokens: I32) -> None:
        """The same for a runner that has the output on the host, and no draft tokens."""
        rows = len(slots)
        self._reserve(rows)
        no_drafts = np.zeros(rows, np.int32)
        history = History(tokens, no_drafts, no_drafts, self._markers)
        self._fill_on_host(slots, positions, history)
        if self._backend != "numba":
            written = self._subkeys.subkeys[:, -rows:]
            for words, target in zip(written, self._tensors().subkeys, strict=True):
                devices.send(words, target[-rows:])

    def _fill_on_host(self, slots: I64, positions: I64, history: History[I32]) -> None:
        from wepa_kernels.cpu.contexts import fill

        fill(self._subkeys.subkeys, self._table, slots, positions, history)

    def _reserve(self, rows: int) -> None:
        if rows > self._subkeys.rows:
            self._subkeys.reserve(rows)
            self._on_device = None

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

        table, subkeys, _ = self._tensors()
        sample(logits, table, slots, positions, subkeys, bool(self._has_cuts[used].any()))

    def _tensors(self) -> _OnDevice:
        """What the kernels read on the device, up to date."""
        if self._on_device is None:
            arrays = self._table, self._subkeys.subkeys, self._markers
            self._on_device = _OnDevice(*(devices.upload(each, self._device) for each in arrays))
        elif self._changed:
            devices.send(self._table, self._on_device.table)
        self._changed = False
        return self._on_device
