"""Each scheme paired with a test, and cached scores for lists of texts."""

import hashlib
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch

import wepa_vllm.detection
from benchmarks.evaluation import cyclic_key, schemes
from benchmarks.evaluation.corpus import Corpus
from testbed.marking import Wepa
from testbed.model import CHAT, NEWS
from testbed.prompts import as_prompt
from wepa_vllm.detection.common.options import DEFAULT_ALPHA, Options
from wepa_vllm.detection.pipeline import Pipeline
from wepa_vllm.key import entry_of

NULL_KEYS = 1999  # for the paper's test and EXP, whose p-values therefore stop at 5e-4
DEFAULT, VLLM, DELTA, EXP = "WEPA default", "vLLM Gumbel", "delta-reweighting", "EXP"

Texts = Sequence[Any]  # token id lists, or strings


@dataclass(frozen=True)
class Contender:
    scheme: Any
    # (texts, their prompts) -> log10 p-values
    score: Callable[[Texts, Sequence[Any]], list[float]]


@cache
def detector_version(method: str = "likelihood") -> str:
    """Scores are kept until the detector's source or weights change."""
    folder = Path(wepa_vllm.detection.__file__).parent
    files = sorted(folder.rglob("levenshtein.py" if method == "levenshtein" else "*.py"))
    files += sorted(folder.rglob("*.json")) * (method != "levenshtein")
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def wepa(
    corpus: Corpus,
    scheme: Any,
    method: str = "likelihood",
    model: str = "",
    alpha: float = DEFAULT_ALPHA,
) -> Contender:
    """Our detector, under the scheme's key.

    `model` is "", "model" or "prompt": what the detector gets besides the text.
    """

    def score(texts: Texts, prompts: Sequence[Any]) -> list[float]:
        def run() -> list[float]:
            viewing = corpus.viewing_model if model else None
            detector = Pipeline.of([entry_of(scheme.key)], corpus.text_tokenizer, viewing)
            options, inputs = Options(method, alpha, NULL_KEYS), detector.tokenize_all(texts)
            if model != "prompt":
                return [found.log10_p_value for found in detector.test(inputs, options)]
            return [
                detector.test([item], replace(options, prompt=as_prompt(prompt)))[0].log10_p_value
                for item, prompt in zip(inputs, prompts, strict=True)
            ]

        inputs = detector_version(method), scheme, method, model, alpha, texts
        return corpus.store.get("scores", inputs, run)

    return Contender(scheme, score)


def peer(corpus: Corpus, scheme: Any) -> Contender:
    def score(texts: Texts, _: Sequence[Any]) -> list[float]:
        ids = [corpus.encode(text) if isinstance(text, str) else text for text in texts]
        return corpus.store.get("scores", (scheme, ids), lambda: list(map(scheme.log10_p, ids)))

    return Contender(scheme, score)


def _exp(corpus: Corpus, scheme: Wepa) -> Contender:
    """As its authors do, one null distribution from human text serves all texts of a length."""

    def nulls(length: int) -> list[float]:
        rng = np.random.default_rng(length)
        texts = (corpus.articles[n % len(corpus.articles)][-length:] for n in range(NULL_KEYS))
        costs = (cyclic_key.null_costs(text, scheme.states, rng) for text in texts)
        return [cyclic_key.statistic(each, len(each)) for each in costs]

    def log10_p(tokens: list[int]) -> float:
        reference = corpus.store.get("exp", (scheme, len(tokens)), lambda: nulls(len(tokens)))
        costs = np.log1p(-scheme.key.noise(range(scheme.states), tokens)).T.astype(np.float32)
        observed = cyclic_key.statistic(np.ascontiguousarray(costs), len(tokens))
        return math.log10((1 + sum(null <= observed for null in reference)) / (NULL_KEYS + 1))

    def score(texts: Texts, _: Sequence[Any]) -> list[float]:
        return corpus.store.get("scores", (EXP, scheme, texts), lambda: list(map(log10_p, texts)))

    return Contender(scheme, score)


def _delta(corpus: Corpus) -> Contender:
    scheme = schemes.DeltaReweighting()

    def ratios(tokens: list[int], prompt: Any) -> list[float]:
        ids = torch.tensor([corpus.model.contexts([prompt])[0] + tokens[:-1]])
        network = corpus.model.network
        logits = network(ids.to(network.device), logits_to_keep=len(tokens)).logits[0].float().cpu()
        logits[:, corpus.tokenizer.all_special_ids] = -torch.inf
        return scheme.ratios(tokens, logits, NEWS if isinstance(prompt, str) else CHAT)

    known: dict[str, list[tuple[list[int], list[float]]]] = defaultdict(list)

    def cached(tokens: list[int], prompt: Any) -> list[float]:
        """The model is causal, so a text serves all that it begins with."""
        for longer, values in known[repr(prompt)]:
            if longer[: len(tokens)] == tokens:
                return values[: len(tokens)]
        values = corpus.store.get("delta", (tokens, prompt), lambda: ratios(tokens, prompt))
        known[repr(prompt)].append((tokens, values))
        return values

    def score(texts: Texts, prompts: Sequence[Any]) -> list[float]:
        return [scheme.log10_p(cached(*pair)) for pair in zip(texts, prompts, strict=True)]

    return Contender(scheme, score)


def everyone(corpus: Corpus) -> dict[str, Contender]:
    """Apart from the default, WEPA and EXP have the paper's 256 states."""
    return {
        DEFAULT: wepa(corpus, Wepa()),
        "WEPA degree 1, likelihood": wepa(corpus, Wepa(256, 1)),
        "WEPA degree 2, likelihood": wepa(corpus, Wepa(256, 2)),
        "WEPA degree 1, Levenshtein": wepa(corpus, Wepa(256, 1), "levenshtein"),
        "WEPA degree 2, Levenshtein": wepa(corpus, Wepa(256, 2), "levenshtein"),
        EXP: _exp(corpus, Wepa(256, 1)),
        "KGW": peer(corpus, schemes.GreenList(corpus.vocabulary)),
        DELTA: _delta(corpus),
        VLLM: peer(corpus, schemes.VllmGumbel()),
        "SynthID-Text": peer(corpus, schemes.SynthId()),
    }
