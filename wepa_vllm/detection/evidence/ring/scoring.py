"""Running the forward pass over candidates, in batches that share their tokens' noise."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from wepa_vllm.automata.ring import Ring
from wepa_vllm.automata.shapes import RingShape
from wepa_vllm.detection.common.backend import Backend
from wepa_vllm.detection.common.control import Checkpoint, Control
from wepa_vllm.detection.evidence import windows
from wepa_vllm.detection.evidence.interface import Passage
from wepa_vllm.detection.evidence.ring import calibration, passages, prior, reordering
from wepa_vllm.detection.evidence.ring.aligned import Aligned, Window
from wepa_vllm.detection.evidence.ring.noise import noise_for
from wepa_vllm.detection.text.candidates import Candidate

# These bound the memory of a batch, and the time between checkpoints.
_BATCH_TOKENS = 2**14
_BATCH_BYTES = 2**26


@dataclass(frozen=True)
class RingScore:
    """Meets `interface.WindowScore`."""

    backend: Backend
    automaton: Ring
    aligned: Aligned
    log_e: float

    @property
    def candidate(self) -> Candidate:
        return self.aligned.window.candidate

    @property
    def log_share(self) -> float:
        return self.aligned.window.log_share

    def passages(self, least_log_e: float) -> list[Passage]:
        return passages.find(self.backend, self.aligned, least_log_e)

    def other_orders(self, needed_log_e: float) -> list[reordering.Arrangement]:
        with self.backend.out_of_turn():
            return reordering.worth_testing(self.aligned, needed_log_e)

    def calibration(self) -> Callable[[], float]:
        window = self.aligned.window
        return partial(
            calibration.calibrate, self.backend, self.automaton, window.tokens, window.expected
        )


def cells_per_token(shape: RingShape) -> int:
    return shape.states * (shape.degree + 1) // 2


def _windows(candidate: Candidate, shape: RingShape) -> Iterator[Window]:
    parts = windows.parts(len(candidate.tokens))
    for part in parts:
        text = candidate.part(part)
        expected = prior.expect(shape, text)
        yield Window(candidate, part.start, text.tokens, expected, -math.log(len(parts)))


def _batches(candidates: Iterable[Candidate], shape: RingShape) -> Iterator[list[Window]]:
    """Group the candidates' windows. One with races shares no noise, and stands alone."""
    limit = min(_BATCH_TOKENS, _BATCH_BYTES // shape.states)
    batch: list[Window] = []
    tokens_left = limit
    for candidate in candidates:
        for window in _windows(candidate, shape):
            if window.expected.rivals:
                yield [window]
                continue
            if batch and len(window.tokens) > tokens_left:
                yield batch
                batch = []
                tokens_left = limit
            batch.append(window)
            tokens_left -= len(window.tokens)
    if batch:
        yield batch


def _score_batch(
    backend: Backend, rings: Sequence[Ring], batch: list[Window], checkpoint: Checkpoint
) -> Iterator[RingScore]:
    shape = rings[0].shape
    tokens = np.concatenate([window.tokens for window in batch])
    priors = [window.expected for window in batch]
    noise = noise_for(backend, tokens, priors, shape.kernel_bits)
    texts = prior.alignments(shape, priors, noise.rows)
    bytes_per_key = max(noise.bytes_per_state, len(tokens) * shape.degree) * shape.states
    at_once = max(1, _BATCH_BYTES // bytes_per_key)
    for first in range(0, len(rings), at_once):
        checkpoint()
        some = rings[first : first + at_once]
        all_levels = noise.levels(np.stack([ring.subkeys for ring in some]))
        all_masses = backend.forward(all_levels, texts)
        for ring, levels, masses in zip(some, all_levels, all_masses, strict=True):
            for window, low, high in zip(batch, texts.offsets, texts.offsets[1:], strict=False):
                aligned = Aligned(window, shape, levels, noise.rows[low:high], masses[:, low:high])
                log_e = float(prior.log_evidence(aligned.masses, window.expected))
                yield RingScore(backend, ring, aligned, log_e)


def score(
    backend: Backend, rings: Sequence[Ring], candidates: Sequence[Candidate], control: Control
) -> Iterator[RingScore]:
    """Score every window of every candidate under each of `rings`, which have one shape."""
    for batch in _batches(candidates, rings[0].shape):
        yield from _score_batch(backend, rings, batch, control.checkpoint)
        control.advance(sum(min(len(window.tokens), windows.STRIDE) for window in batch))
