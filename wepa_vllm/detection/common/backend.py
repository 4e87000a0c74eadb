"""The kernels that a device gets."""

import contextlib
import re
import threading
from collections.abc import Iterator
from dataclasses import dataclass

from wepa_kernels import interface
from wepa_kernels.layout import F32, F64, I64, U8, U32, Alignments, ScreenedTexts

DEFAULT_DEVICE = "cpu"


@dataclass(frozen=True)
class Backend:
    kernels: interface.DetectionKernels
    threads: int
    # Threads that share a call take turns at Python, and hold this but for long native calls.
    # Left to the GIL, they would wake each other at every small NumPy call, which the
    # benchmark `taking_turns` shows.
    turn: "threading.Lock | None" = None

    @classmethod
    def load(cls, device: str, threads: int) -> "Backend":
        if device == "cpu":
            return cls(interface.cpu(), threads)
        if not (gpu := re.fullmatch(r"cuda(?::(\d+))?", device)):
            raise ValueError(f"the detection device must be cpu, cuda or cuda:N, not {device!r}")
        try:
            from wepa_kernels.triton import runtime
        except ImportError as error:
            raise ValueError("detection on cuda needs torch and Triton") from error
        runtime.choose(int(gpu[1]) if gpu[1] else None)  # fails without that GPU
        return cls(interface.triton(), threads)

    @contextlib.contextmanager
    def out_of_turn(self) -> Iterator[None]:
        if self.turn:
            self.turn.release()
        try:
            yield
        finally:
            if self.turn:
                self.turn.acquire()

    def levels(self, subkeys: U32, tokens: I64, bits: int) -> U8:
        with self.out_of_turn():
            return self.kernels.noise.levels(subkeys, tokens, bits, self.threads)

    def forward(self, levels: U8, batch: Alignments) -> F64:
        with self.out_of_turn():
            return self.kernels.likelihood.forward(levels, batch, self.threads)

    def rough_es(self, secrets: U32, lanes: F32, texts: ScreenedTexts) -> F32:
        with self.out_of_turn():
            return self.kernels.screen.rough_es(secrets, lanes, texts, self.threads)
