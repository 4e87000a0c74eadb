"""The schemes under comparison: how each one samples, and how it tests."""

import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from scipy import stats

from testbed.marking import Wepa
from testbed.model import Sampler, Sampling
from wepa_vllm import Key
from wepa_vllm.automata.imported import Imported
from wepa_vllm.keyfile import KeyEntry

CONTEXT = 4  # tokens that seed the noise of vLLM's watermark, SynthID-Text and delta-reweighting
PEER_KEY = 15485863


def _contexts(history: torch.Tensor) -> torch.Tensor:
    """[rows, positions + 1, CONTEXT]: the context of each token so far, and of the next."""
    return torch.nn.functional.pad(history, (CONTEXT, 0), value=-1).unfold(1, CONTEXT, 1)


def _first_uses(tokens: Sequence[int]) -> tuple[list[int], torch.Tensor]:
    """The positions whose context is new, and those contexts."""
    contexts = _contexts(torch.tensor([list(tokens)], dtype=torch.long))[0, :-1]
    first = np.sort(np.unique(contexts.numpy(), axis=0, return_index=True)[1])
    return first.tolist(), contexts[first]


def _contextual(
    reweight: Callable[[torch.Tensor, torch.Tensor, torch.Tensor], torch.Tensor] | None,
    sampling: Sampling,
    seed: int,
) -> Sampler:
    """Sample from `reweight(probs, ids, contexts)`, or plainly where the context has been used
    before in this answer. All three contextual schemes prescribe that."""
    generator = torch.Generator().manual_seed(seed)

    def step(logits: torch.Tensor, history: torch.Tensor) -> torch.Tensor:
        probs, ids = sampling.kept(logits)
        if reweight:
            contexts = _contexts(history)
            used = (contexts[:, :-1] == contexts[:, -1:]).all(2).any(1, keepdim=True)
            probs = torch.where(used, probs, reweight(probs, ids, contexts[:, -1]))
        return ids.gather(1, probs.multinomial(1, generator=generator))[:, 0]

    return step


@dataclass(frozen=True)
class Unmarked:
    def sampler(self, sampling: Sampling, seed: int) -> Sampler:
        return _contextual(None, sampling, seed)


@dataclass(frozen=True)
class VllmGumbel:
    """vLLM's noise and detector at their defaults. Noise is drawn for kept tokens only."""

    seed: int = 0  # of the key

    @property
    def key(self) -> Key:
        """For our detector, as `wepa keys import` makes it."""
        return Key(KeyEntry(Imported((PEER_KEY + self.seed).to_bytes(8, "big"))))

    def _marked(self, sampling: Sampling, seed: int) -> Sampler:
        from vllm.v1.watermarking import GumbelWatermarker

        prf = GumbelWatermarker(PEER_KEY + self.seed, CONTEXT).prf

        def race(probs: torch.Tensor, ids: torch.Tensor, contexts: torch.Tensor) -> torch.Tensor:
            uniforms = prf.uniform(contexts, ids).clamp_min(torch.finfo(torch.float32).tiny)
            winner = (probs.log() - (-uniforms.log()).log()).argmax(-1, keepdim=True)
            return torch.zeros_like(probs).scatter(1, winner, 1.0)

        return _contextual(race, sampling, seed)

    def sampler(self, sampling: Sampling, seed: int) -> Sampler:
        """As vLLM 0.35 samples: plainly, until the first context is complete."""
        plain, marked = _contextual(None, sampling, seed + 1), self._marked(sampling, seed)
        return lambda logits, past: (plain if past.shape[1] < CONTEXT else marked)(logits, past)

    def log10_p(self, tokens: Sequence[int]) -> float:
        from vllm.v1.watermarking import GumbelWatermarkDetector

        detector = GumbelWatermarkDetector(PEER_KEY + self.seed, CONTEXT)
        p_value = detector.detect(list(tokens)).p_value
        return math.log10(max(p_value, 1e-300))


@cache
def _synthid(seed: int) -> Any:
    from transformers import SynthIDTextWatermarkLogitsProcessor

    keys = np.random.default_rng(PEER_KEY + seed).choice(1000, 30, replace=False).tolist()
    return SynthIDTextWatermarkLogitsProcessor(CONTEXT + 1, keys, 65536, 0, 1024, "cpu")


@dataclass(frozen=True)
class SynthId:
    """transformers' tournament of depth 30, tested by the mean g-value (no trained detector)."""

    seed: int = 0  # of the key

    def _g_values(self, contexts: torch.Tensor, ids: torch.Tensor) -> torch.Tensor:
        theirs = _synthid(self.seed)
        return theirs.sample_g_values(theirs._compute_keys(contexts, ids)[0])

    def sampler(self, sampling: Sampling, seed: int) -> Sampler:
        def play(probs: torch.Tensor, ids: torch.Tensor, contexts: torch.Tensor) -> torch.Tensor:
            g_values = self._g_values(contexts, ids)
            return _synthid(self.seed).update_scores(probs.log(), g_values).softmax(-1)

        return _contextual(play, sampling, seed)

    def log10_p(self, tokens: Sequence[int]) -> float:
        first, contexts = _first_uses(tokens)
        ids = torch.tensor(tokens)[first, None]
        g_values = self._g_values(contexts, ids)
        chance = float(_synthid(self.seed).sampling_table.float().mean())
        return _binomial_log10_p(int(g_values.sum()), g_values.numel(), chance)


def _binomial_log10_p(hits: int, trials: int, chance: float) -> float:
    return math.log10(max(stats.binom.sf(hits - 1, trials, chance), 1e-300))


@cache
def _green_list(vocabulary: int) -> Any:
    from transformers import WatermarkLogitsProcessor

    return WatermarkLogitsProcessor(vocabulary, "cpu", 0.25, 2.0, PEER_KEY)


@cache
def _green(vocabulary: int, previous: int) -> np.ndarray:
    """The green list after one token, as packed bits."""
    scores = _green_list(vocabulary)(torch.tensor([[previous]]), torch.zeros(1, vocabulary))
    return np.packbits(scores[0].numpy() > 0, bitorder="little")


@dataclass(frozen=True)
class GreenList:
    """transformers' KGW, seeded by one token, with an exact binomial test over distinct pairs."""

    vocabulary: int

    def sampler(self, sampling: Sampling, seed: int) -> Sampler:
        draw = _contextual(None, Sampling(1.0), seed)

        def step(logits: torch.Tensor, history: torch.Tensor) -> torch.Tensor:
            # transformers adds the bias after temperature and the cuts
            probs, ids = sampling.kept(logits)
            cut = torch.full_like(logits, -torch.inf).scatter(1, ids, probs.log())
            return draw(
                _green_list(self.vocabulary)(history, cut) if history.shape[1] else cut, history
            )

        return step

    def log10_p(self, tokens: Sequence[int]) -> float:
        pairs = set(pairwise(tokens))
        hits = sum(int(_green(self.vocabulary, a)[b >> 3]) >> (b & 7) & 1 for a, b in pairs)
        return _binomial_log10_p(hits, len(pairs), 0.25)


def _uniforms(contexts: torch.Tensor) -> torch.Tensor:
    digests = (hashlib.sha256(repr((PEER_KEY, c)).encode()).digest() for c in contexts.tolist())
    return torch.tensor([int.from_bytes(digest[:3]) / 2**24 for digest in digests])


@dataclass(frozen=True)
class DeltaReweighting:
    """Hu et al.'s unbiased mark: inverse transform sampling at a point that the context fixes."""

    @staticmethod
    def _pick(probs: torch.Tensor, ids: torch.Tensor, contexts: torch.Tensor) -> torch.Tensor:
        order = ids.argsort(-1)
        passed = probs.gather(1, order).cumsum(-1)
        at = (passed <= _uniforms(contexts)[:, None] * passed[:, -1:]).sum(-1, keepdim=True)
        return torch.zeros_like(probs).scatter(
            1, order.gather(1, at.clamp(max=ids.shape[1] - 1)), 1.0
        )

    def sampler(self, sampling: Sampling, seed: int) -> Sampler:
        return _contextual(self._pick, sampling, seed)

    def ratios(self, tokens: list[int], logits: torch.Tensor, sampling: Sampling) -> list[float]:
        """Each token's likelihood ratio, from the true prompt's `logits` [tokens, vocabulary]."""
        first, contexts = _first_uses(tokens)
        probs, ids = sampling.kept(logits[first])
        is_token = ids == torch.tensor(tokens)[first, None]
        hit = (self._pick(probs, ids, contexts) * is_token).sum(-1)
        ratios = torch.ones(len(tokens))
        ratios[first] = hit / (probs * is_token).sum(-1).clamp_min(1e-30)
        return ratios.tolist()

    def log10_p(self, ratios: Sequence[float]) -> float:
        """The likelihood-ratio bound, averaged over a few rates of tokens that miss their point."""
        missed = np.array([[0.001], [0.1], [0.3], [0.6], [0.9]])
        log_es = np.log(missed + (1 - missed) * np.array(ratios)).sum(1)
        return min(0.0, math.log10(len(missed)) - np.logaddexp.reduce(log_es) / math.log(10))


@dataclass(frozen=True)
class Together:
    """Several schemes in one batch, each with `rows` rows, as large batches decode faster."""

    schemes: tuple[Any, ...]
    rows: int

    def sampler(self, sampling: Sampling, seed: int) -> Sampler:
        samplers = [scheme.sampler(sampling, seed) for scheme in self.schemes]

        def step(logits: torch.Tensor, history: torch.Tensor) -> torch.Tensor:
            parts = zip(samplers, logits.split(self.rows), history.split(self.rows), strict=True)
            return torch.cat([sampler(*part) for sampler, *part in parts])

        return step


def named(vocabulary: int) -> dict[str, Any]:
    return {
        "unmarked": Unmarked(),
        "WEPA default": Wepa(),
        "WEPA degree 1 and EXP": Wepa(256, 1),
        "WEPA degree 2": Wepa(256, 2),
        "KGW": GreenList(vocabulary),
        "delta-reweighting": DeltaReweighting(),
        "vLLM Gumbel": VllmGumbel(),
        "SynthID-Text": SynthId(),
    }
