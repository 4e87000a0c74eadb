"""Running the forward pass over candidates, in batches that share their tokens' noise."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from wepa_vllm.automata.ring import Ring
from wepa_vllm.detection.common.backend import Backend
from wepa_vllm.detection.common.control import Control
from wepa_vllm.detection.evidence import interface, windows
from wepa_vllm.detection.evidence.interface import Calibration, Passage, RawScore, SearchCost
from wepa_vllm.detection.evidence.ring import calibration, passages, prior, reordering
from wepa_vllm.detection.evidence.ring.noise import noise_for
from wepa_vllm.detection.evidence.ring.passages import Aligned
from wepa_vllm.detection.text.candidates import Candidate

_CALIBRATED_TOKENS = 512  # calibration costs many passes, so a longer text goes without
_ENOUGH_BITS = 6
_WON_BACK = 4.0  # nats, by calibration and since a ring's mark has no opening and no fresh noise
# These bound the memory of a batch, and the time between checkpoints.
_BATCH_TOKENS = 2**14
_BATCH_BYTES = 2**26


Batch = list[tuple[Candidate, prior.RingPrior]]


@dataclass(frozen=True)
class RingScore(RawScore):
    backend: Backend
    ring: Ring
    aligned: Aligned

    def passages(self, least_log_e: float) -> list[Passage]:
        return passages.find(self.backend, self.aligned, least_log_e)

    def other_orders(self, needed_log_e: float) -> list[reordering.Arrangement]:
        with self.backend.out_of_turn():
            return reordering.worth_testing(self.aligned, needed_log_e)

    def calibration(self) -> Calibration | None:
        tokens = self.candidate.tokens
        if len(tokens) > _CALIBRATED_TOKENS:
            return None
        expected = self.aligned.expected
        return partial(calibration.calibrate, self.backend, self.ring, tokens, expected)


class RingScorer(interface.Scorer[Ring]):
    """Aligns texts to rings. Every text meets every state, so a pool's texts do not add up."""

    def __init__(self, keys: Sequence[Ring], backend: Backend) -> None:
        super().__init__(keys, backend)
        self.shape = shape = keys[0].shape
        self.work_per_token = len(keys) * (shape.states * (shape.degree + 1) // 2)
        search = max(0, math.log(shape.states) - _WON_BACK)
        of_bits = min(1, (shape.bits or _ENOUGH_BITS) / _ENOUGH_BITS)
        self.search_cost = SearchCost(search, efficiency=of_bits / math.sqrt(shape.degree))

    def score(self, candidates: Sequence[Candidate], control: Control) -> Iterator[RawScore]:
        short = (each for each in candidates if not windows.is_long(each))
        yield from self._score_short(short, control)
        for candidate in filter(windows.is_long, candidates):
            yield from self._score_long(candidate, control)

    def _score_long(self, candidate: Candidate, control: Control) -> Iterator[RawScore]:
        log_es: dict[str, list[float]] = {ring.id: [] for ring in self.keys}
        progress = control.reporting(windows.STRIDE / windows.SIZE)
        for score in self._score_parts(candidate, progress, windows.parts(len(candidate.tokens))):
            log_es[score.key_id].append(score.log_e)
        for ring in self.keys:
            alone = self.only([ring])
            rescore = partial(alone._score_parts, candidate, control.reporting(0))
            yield windows.together(candidate, ring.id, np.array(log_es[ring.id]), rescore)

    def _score_parts(
        self, candidate: Candidate, control: Control, parts: Sequence[slice]
    ) -> Iterator[RingScore]:
        """Score some windows of a candidate. Under each key they come in order."""
        return self._score_short(map(candidate.part, parts), control)

    def _score_short(self, texts: Iterable[Candidate], control: Control) -> Iterator[RingScore]:
        for batch in self._batches(texts):
            yield from self._score_batch(batch, control)
            control.advance(sum(len(text.tokens) for text, _ in batch))

    def _batches(self, texts: Iterable[Candidate]) -> Iterator[Batch]:
        """Group the texts, each with its prior. One with races shares no noise, so stands alone."""
        limit = min(_BATCH_TOKENS, _BATCH_BYTES // self.shape.states)
        batch: Batch = []
        tokens_left = limit
        for text in texts:
            expected = prior.expect(self.shape, text)
            if expected.rivals:
                yield [(text, expected)]
                continue
            if batch and len(text.tokens) > tokens_left:
                yield batch
                batch = []
                tokens_left = limit
            batch.append((text, expected))
            tokens_left -= len(text.tokens)
        if batch:
            yield batch

    def _score_batch(self, batch: Batch, control: Control) -> Iterator[RingScore]:
        shape = self.shape
        tokens = np.concatenate([text.tokens for text, _ in batch])
        priors = [expected for _, expected in batch]
        noise = noise_for(self.backend, tokens, priors, shape.kernel_bits)
        alignments = prior.alignments(shape, priors, noise.rows)
        places = list(map(slice, alignments.offsets[:-1], alignments.offsets[1:]))
        bytes_per_key = max(noise.bytes_per_state, len(tokens) * shape.degree) * shape.states
        at_once = max(1, _BATCH_BYTES // bytes_per_key)
        for first in range(0, len(self.keys), at_once):
            control.checkpoint()
            rings = self.keys[first : first + at_once]
            all_levels = noise.levels(np.stack([ring.subkeys for ring in rings]))
            all_masses = self.backend.forward(all_levels, alignments)
            for ring, levels, masses in zip(rings, all_levels, all_masses, strict=True):
                for (text, expected), own in zip(batch, places, strict=True):
                    rows = noise.rows[own]
                    aligned = Aligned(text, expected, shape, levels, rows, masses[:, own])
                    log_e = float(prior.log_evidence(aligned.masses, expected))
                    yield RingScore(text, ring.id, log_e, self.backend, ring, aligned)
