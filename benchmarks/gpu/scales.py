"""The sizes at which the parts run."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

LOGIT_SPREAD = 3.0  # their standard deviation; it leaves a few nats of entropy, as a model does

Figures = dict[str, Any]
# Each part has `checks(scale)`, which gives these. A check raises an error if it fails.
Checks = Iterator[tuple[str, Callable[[], Figures | None]]]


class Failure(Exception):
    """A check found something wrong."""


@dataclass(frozen=True)
class Scale:
    name: str
    vocabulary: int
    other_vocabularies: tuple[int, ...]
    batches: tuple[int, ...]  # rows; the first is the largest
    outputs: tuple[int, ...]  # their lengths, under a context key; the last is the longest
    draws: int  # for the sampled distribution
    repeats: int  # of each timing
    bytes_to_copy: int  # for the bandwidth
    requests: int  # of each kind, for an engine to mark
    answer: int  # tokens of each
    timed_answer: int  # tokens of each request, for the throughput
    rounds: int
    texts: int  # for detection
    text: int  # tokens of each
    states: int
    null_keys: int

    @property
    def is_rehearsal(self) -> bool:
        return self.name == "rehearsal"

    def gpu(self) -> contextlib.AbstractContextManager[object]:
        """In this block torch has a device "cuda": the real one, or a stand-in."""
        if not self.is_rehearsal:
            return contextlib.nullcontext()
        from testbed import stand_in_gpu

        return stand_in_gpu.installed()


REAL = Scale(
    name="real",
    vocabulary=151_936,
    other_vocabularies=(32_000, 262_144),
    batches=(256, 32, 1),
    outputs=(*range(64), 1023, 1024, 32_000),
    draws=8192,
    repeats=31,
    bytes_to_copy=2**29,
    requests=6,
    answer=200,
    timed_answer=56,
    rounds=6,
    texts=256,
    text=256,
    states=4096,
    null_keys=10_000,
)
# For compute-sanitizer, which slows kernels down. It meets those that were compiled for REAL.
SANITIZED = replace(
    REAL, name="sanitized", other_vocabularies=(), batches=(8,), outputs=(9, 1100), draws=64, text=8
)
REHEARSAL = Scale(
    name="rehearsal",
    vocabulary=512,
    other_vocabularies=(),
    batches=(1,),
    outputs=(9, 40),
    draws=16,
    repeats=1,
    bytes_to_copy=2**20,
    requests=1,
    answer=20,
    timed_answer=2,
    rounds=2,
    texts=1,
    text=4,
    states=16,
    null_keys=2,
)
SCALES = {scale.name: scale for scale in (REAL, SANITIZED, REHEARSAL)}
