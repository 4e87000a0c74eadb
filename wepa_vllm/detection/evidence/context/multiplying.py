"""Multiplying the tokens' likelihood ratios, over all the answers that a text may be made of."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from wepa_kernels import cpu
from wepa_kernels.layout import F32, F64, U8, U32
from wepa_vllm.automata.base import Automaton
from wepa_vllm.detection.common.control import Checkpoint, Control
from wepa_vllm.detection.evidence import interface, windows
from wepa_vllm.detection.evidence.context import calibration, passages, prior
from wepa_vllm.detection.evidence.context.claiming import claimed
from wepa_vllm.detection.evidence.context.combining import Combination, combination
from wepa_vllm.detection.evidence.context.compositions import Lanes, Mix, in_a_pool, of_a_text
from wepa_vllm.detection.evidence.context.prior import Prior
from wepa_vllm.detection.evidence.context.states import States
from wepa_vllm.detection.evidence.interface import Calibration, Passage, Product, RawScore, SomeKey
from wepa_vllm.detection.text.candidates import Candidate

# A token takes about as long as in this many states of a ring: once, and in each lane of each key.
WORK_OF_PRIOR = 1536
WORK_PER_LANE = 128
_CALIBRATED_POOL_TOKENS = 2**14  # calibration needs all the priors at once


@dataclass(frozen=True)
class Noise:
    """What one key makes of a text."""

    words: U32  # [tokens, lanes, GUESSES, racers]
    levels: U8  # [tokens, lanes, GUESSES]
    log_es: F64  # [compositions, REGIMES]

    def gumbel(self) -> F32:
        """[tokens, lanes] the Gumbel number of each token's own noise, in its best state."""
        uniform = (self.words[..., 0].max(axis=2) + 0.5) / 2**32
        return -np.log(-np.log(uniform)).astype(np.float32)


@dataclass(frozen=True)
class StateScore(RawScore):
    key: Automaton
    expected: Prior
    noise: Noise
    combination: Combination
    checkpoint: Checkpoint

    def passages(self, least_log_e: float) -> list[Passage]:
        ratios = cpu.context_likelihood.ratios(self.noise.levels, self.expected.chain)
        posterior = self.noise.log_es + np.log(self.combination.shares[0])
        return passages.find(ratios, self.noise.gumbel(), posterior, self.expected)

    def calibration(self) -> Calibration:
        return partial(
            calibration.calibrate,
            key=self.key,
            texts=[self.expected],
            combination=self.combination,
            log_e=self.log_e,
            checkpoint=self.checkpoint,
        )


class StateScorer(interface.Scorer[SomeKey]):
    """Scores texts under any automaton whose states follow from them. Only `words` has a secret."""

    lanes: Lanes

    @abstractmethod
    def states(self, text: Candidate) -> States: ...

    @abstractmethod
    def state_chances(self, states: States, edits: F32, seam_odds: F64) -> F32:
        """`ContextPrior.guesses`, from what the network says of edits."""

    @abstractmethod
    def words(self, number: int, expected: Prior) -> U32:
        """[tokens, lanes, GUESSES, racers] the noise of `keys[number]`."""

    def priors(self, text: Candidate, mix: Mix, parts: Sequence[slice] = ()) -> Iterator[Prior]:
        """The prior for each of a text's windows, or for these. No noise is claimed yet."""
        states = self.states(text)
        for part in parts or windows.parts(len(text.tokens)):
            yield prior.expect(text.part(part), states[part], self.state_chances, mix)

    def score(self, candidates: Sequence[Candidate], control: Control) -> Iterator[RawScore]:
        for candidate in candidates:
            if windows.is_long(candidate):
                yield from self._score_long(candidate, control)
                continue
            (offered,) = self.priors(candidate, of_a_text(self.lanes))
            expected = claimed(offered, cpu.claims.Claims())
            for number in range(len(self.keys)):
                yield self._score_window(number, candidate, expected, control)
            control.advance(len(candidate.tokens))

    def pool(self, texts: Sequence[Candidate], control: Control) -> list[Product]:
        """Under each key, the product of the evidence of texts that are known to be apart.

        Each has a lane of its own and its own count of contexts, but they share phrases, and so
        noise. So they claim their noise from one stock, one after another.
        """
        with_model = any(text.view for text in texts)
        together = combination(in_a_pool(self.lanes), with_model=with_model, all_marked=False)
        is_calibrated = sum(len(text.tokens) for text in texts) <= _CALIBRATED_POOL_TOKENS
        log_products = np.zeros((len(self.keys), *together.shares.shape))
        claims = cpu.claims.Claims()
        kept = []
        for text in texts:
            for offered in self.priors(text.passing_copy(), in_a_pool(self.lanes)):
                expected = claimed(offered, claims)
                log_products += together.log_factors(self._log_es(expected, control))
                if is_calibrated:
                    kept.append(expected)
            control.advance(len(text.tokens))

        calibrate = partial(
            calibration.calibrate,
            texts=kept,
            combination=together,
            checkpoint=control.checkpoint,
        )
        return [
            (log_e, partial(calibrate, key=key, log_e=log_e) if kept else None)
            for key, log_e in zip(self.keys, together.log_e(log_products).tolist(), strict=True)
        ]

    def _noise(self, number: int, expected: Prior, control: Control) -> Noise:
        control.checkpoint()
        words = self.words(number, expected)
        levels = cpu.context_likelihood.levels(words, expected.weights, expected.chain.offered)
        (log_es,) = cpu.context_likelihood.log_evidence(levels[:, None], expected.chain)
        return Noise(words, levels, log_es)

    def _log_es(self, expected: Prior, control: Control) -> F64:
        """[keys, compositions, REGIMES] the evidence under each key."""
        numbers = range(len(self.keys))
        return np.array([self._noise(number, expected, control).log_es for number in numbers])

    def _score_window(
        self, number: int, text: Candidate, expected: Prior, control: Control
    ) -> StateScore:
        key = self.keys[number]
        noise = self._noise(number, expected, control)
        alone = combination(of_a_text(self.lanes), with_model=bool(text.view), all_marked=True)
        log_e = float(alone.log_e(alone.log_factors(noise.log_es)))
        return StateScore(text, key.id, log_e, key, expected, noise, alone, control.checkpoint)

    def _score_parts(
        self, number: int, text: Candidate, control: Control, parts: Sequence[slice]
    ) -> Iterator[StateScore]:
        for offered in self.priors(text, of_a_text(self.lanes), parts):
            yield self._score_window(number, text, claimed(offered, cpu.claims.Claims()), control)

    def _score_long(self, text: Candidate, control: Control) -> Iterator[RawScore]:
        """Score each window by itself, and again as a text of a pool of them all."""
        alone = combination(of_a_text(self.lanes), with_model=bool(text.view), all_marked=True)
        together = combination(of_a_text(self.lanes), with_model=bool(text.view), all_marked=False)
        count = len(windows.parts(len(text.tokens)))
        log_es = np.empty((len(self.keys), count))
        log_products = np.zeros((len(self.keys), *together.shares.shape))
        claims = cpu.claims.Claims()
        for window, offered in enumerate(self.priors(text, of_a_text(self.lanes))):
            by_itself = self._log_es(claimed(offered, cpu.claims.Claims()), control)
            log_es[:, window] = alone.log_e(alone.log_factors(by_itself))
            log_products += together.log_factors(self._log_es(claimed(offered, claims), control))
            control.advance(len(text.tokens) // count)
        for number, log_product in enumerate(together.log_e(log_products).tolist()):
            rescore = partial(self._score_parts, number, text, control)
            yield windows.together(text, self.keys[number].id, log_es[number], rescore, log_product)
