"""What the undetectable scheme costs, and what a stranger can recognise of a key."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from scipy import stats

from benchmarks.evaluation.corpus import Corpus
from testbed.marking import Wepa, uniform_output
from testbed.model import NEWS, Sampler, Sampling
from wepa_serve.measuring.intervals import share
from wepa_vllm.constructions import undetectable
from wepa_vllm.constructions.suffix_automaton import learn_cycle
from wepa_vllm.constructions.undetectable import ParityKey

_SHAPES = [(2, 0.05), (4, 0.05), (4, 1 / 3), (16, 1 / 3), (64, 1 / 3), (256, 1 / 3)]
_Z = stats.norm.isf(1e-3)


def _parity_key(width: int, noise: float, seed: int = 0) -> ParityKey:
    return ParityKey.generate(width, noise, np.random.default_rng(seed))


@dataclass
class _Recorder:
    """Samples with the smallest key, and notes how closely each bit could follow its hint."""

    rows: int
    follows: list[list[float]] = field(default_factory=list)

    def sampler(self, sampling: Sampling) -> Sampler:
        key = _parity_key(*_SHAPES[0])
        drawers = [undetectable.Generator(key, np.random.default_rng(n)) for n in range(self.rows)]
        self.follows = [[] for _ in drawers]

        def step(logits: torch.Tensor, _: torch.Tensor) -> torch.Tensor:
            probs, ids = sampling.kept(logits)
            rows = torch.zeros_like(logits).scatter(1, ids, probs).double().numpy()
            tokens = [drawer.next_token(row) for drawer, row in zip(drawers, rows, strict=True)]
            for follows, row, token in zip(self.follows, rows, tokens, strict=True):
                follows += [
                    2 * undetectable.next_bit_chances(row, token % 2**depth, depth).min()
                    for depth in range(undetectable.bits_per_token(len(row)))
                ]
            return torch.tensor(tokens)

        return step


def _tokens_needed(follows: np.ndarray, width: int, noise: float, bits: int) -> float:
    """For half of the outputs to reach p <= 1e-3, averaged over keys.

    A check passes with probability (1 + bias) / 2, where the bias is (1 - 2 noise) times the
    product of `follows` [texts, bits] over the check's bits.
    """
    count = follows.shape[1] // (width + 1)
    blocks = follows[:, : count * (width + 1)].reshape(-1, width + 1)
    supports = ([*_parity_key(width, noise, seed).support, width] for seed in range(200))
    bias = (1 - 2 * noise) * np.mean([blocks[:, support].prod(1).mean() for support in supports])
    return (_Z / bias) ** 2 * (width + 1) / bits


def undetectable_cost(corpus: Corpus) -> dict[str, Any]:
    vocabulary, prompts = corpus.vocabulary, corpus.news_prompts[: corpus.few]
    bits = undetectable.bits_per_token(vocabulary)

    def generate() -> Any:
        recorder = _Recorder(len(prompts))
        contexts = corpus.model.contexts(prompts)
        tokens, _ = corpus.model.generate(contexts, 200, recorder.sampler(NEWS), "undetectable")
        return tokens, recorder.follows

    texts, follows = corpus.store.get("undetectable", prompts, generate)
    found = [undetectable.detect(_parity_key(*_SHAPES[0]), text, vocabulary) for text in texts]
    results: dict[str, Any] = {
        "model, smallest key, 200 tokens": {
            "at_1e-3": share([each.p_value <= 1e-3 for each in found]),
            "checks_passed": sum(f.matches for f in found) / sum(f.blocks for f in found),
        }
    }
    for width, noise in _SHAPES:
        row = {
            "uniform_tokens_predicted": _tokens_needed(np.ones((1, 9999)), width, noise, 8),
            "model_tokens_predicted": _tokens_needed(np.array(follows), width, noise, bits),
        }
        # Run the uniform source at twice the predicted length, on 256 tokens to keep it quick.
        length, hits = math.ceil(2 * row["uniform_tokens_predicted"]) + 8, []
        for seed in range(10 if width <= 64 else 0):
            key = _parity_key(width, noise, seed)
            drawer = undetectable.Generator(key, np.random.default_rng(seed))
            text = [drawer.next_token(np.ones(256)) for _ in range(length)]
            hits.append(undetectable.detect(key, text, 256).p_value <= 1e-3)
        if hits:
            row |= {"uniform_tokens_run": length, "uniform_found": share(hits)}
        results[f"width {width}, noise {noise:.2f}"] = row
    return results


def recognition(corpus: Corpus) -> dict[str, Any]:
    """Someone sees one output of a uniform model, and flags later 32-token outputs that share
    three tokens in a row with the cycle learnt from it."""
    shapes = {
        "256 states (the cyclic key)": Wepa(256),
        "4096 states (the default)": Wepa(),
        "4096 states, degree 2": Wepa(4096, 2),
        "4096 states, 6 bits": Wepa(4096, 1, 6),
        "65536 states": Wepa(65536),
    }
    size, rng = corpus.vocabulary, np.random.default_rng(0)
    results: dict[str, Any] = {}
    for name, scheme in shapes.items():
        seen = uniform_output(scheme, 0, 4200, size)
        outputs = {
            "marked": [uniform_output(scheme, 1 + n, 32, size) for n in range(corpus.count)],
            "unmarked": rng.integers(size, size=(corpus.count, 32)).tolist(),
        }
        for length in (300, 1000, 4200):
            known = learn_cycle(seen[:length]).accepts
            results.setdefault(name, {})[length] = {
                kind: share([any(known(t[n : n + 3]) for n in range(30)) for t in texts])
                for kind, texts in outputs.items()
            }
    return results
