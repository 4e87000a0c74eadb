"""What it costs that all requests under a key share its states: forgery, shifted phrases, luck."""

from collections import Counter, defaultdict
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch

from benchmarks.evaluation import contenders, human_text
from benchmarks.evaluation.corpus import Corpus
from benchmarks.evaluation.forger import forged
from benchmarks.evaluation.schemes import Unmarked, VllmGumbel
from benchmarks.evaluation.small_models import chat_answers
from testbed.marking import Wepa, WepaContext, context_key, key
from testbed.model import CHAT
from wepa_serve.measuring.intervals import share
from wepa_vllm import Detector
from wepa_vllm.detection.common.options import Options
from wepa_vllm.detection.pipeline import Pipeline
from wepa_vllm.key import entry_of

_SCHEMES = {
    "ring": Wepa(),
    "context key": WepaContext(),
    "context key, 16 lanes": WepaContext(16),
    "vLLM": VllmGumbel(),
}
_COMMON = 10  # times that a pair of tokens must occur for the phrases after it to be counted
_DRAWS = 64  # at each place
_KEYS = 20


def forgery(corpus: Corpus) -> dict[str, Any]:
    """The share of forged texts that match by the text alone, by the tokens that were seen."""
    results: dict[str, Any] = {}
    for name, scheme in (_SCHEMES | {"vLLM's mark, our detector": VllmGumbel()}).items():
        answers = [answer.tokens for answer in chat_answers(corpus, scheme)]
        tester = contenders.peer if name == "vLLM" else contenders.wepa
        results[name] = {}
        for count in (2, 8, len(answers)):
            texts = [corpus.decode(forged(answers, count, seed)) for seed in range(100)]
            scores = tester(corpus, scheme).score(texts, [None] * len(texts))
            results[name][count * len(answers[0])] = share(np.array(scores) <= -3)
    return results


def doubts_in_forgeries(corpus: Corpus) -> dict[str, Any]:
    """Of the forged texts that match with the model, how many show a doubted word."""
    scheme = WepaContext()
    answers = [answer.tokens for answer in chat_answers(corpus, scheme)]
    pipeline = Pipeline.of([entry_of(scheme.key)], corpus.text_tokenizer, corpus.viewing_model)
    texts = [corpus.decode(forged(answers, 4, seed)) for seed in range(40)]
    results = pipeline.test(pipeline.tokenize_all(texts), Options())
    doubts = [bool(each.doubted) for each in results if each.watermarked]
    return {"texts": len(texts), "matched": len(doubts), "doubted": sum(doubts)}


def _phrase_counts(corpus: Corpus, schemes: dict[str, Any]) -> dict[str, Counter[Any]]:
    """How often each phrase of three tokens is drawn after a common pair, and how often it should.

    At each place where such a pair stands, every scheme draws the next token for many requests.
    """
    answers = chat_answers(corpus, Wepa())
    pairs = Counter(pair for answer in answers for pair in pairwise(answer.tokens))
    counts: dict[str, Counter[Any]] = defaultdict(Counter)
    for number, answer in enumerate(answers):
        ids = torch.tensor([corpus.model.contexts([answer.prompt])[0] + answer.tokens[:-1]])
        network = corpus.model.network
        logits = network(ids.to(network.device), logits_to_keep=len(answer.tokens)).logits[0].cpu()
        samplers = {name: scheme.sampler(CHAT, number) for name, scheme in schemes.items()}
        for place, pair in enumerate(pairwise(answer.tokens[:-1]), 2):
            if pairs[pair] < _COMMON:
                continue
            probs, tokens = CHAT.kept(logits[place, None].float())
            for token, chance in zip(tokens[0].tolist(), probs[0].tolist(), strict=True):
                counts["expected"][*pair, token] += chance
            history = torch.tensor([answer.tokens[:place]]).expand(_DRAWS, -1)
            for name, sampler in samplers.items():
                for token in sampler(logits[place].float().repeat(_DRAWS, 1), history).tolist():
                    counts[name][*pair, token] += 1 / _DRAWS
    return counts


def phrase_shift(corpus: Corpus) -> dict[str, Any]:
    """By how much one key changes the frequency of a common phrase, as a share of it."""

    def run() -> dict[str, list[float]]:
        counts = _phrase_counts(corpus, schemes)
        expected = {phrase: times for phrase, times in counts["expected"].items() if times >= 2}
        return {
            name: [abs(counts[name][phrase] / times - 1) for phrase, times in expected.items()]
            for name in schemes
        }

    schemes = {"unmarked": Unmarked()} | _SCHEMES
    shifts = corpus.store.get("phrases", (schemes, corpus.count), run)
    return {
        name: {"median": np.median(each), "95%": np.quantile(each, 0.95), "phrases": len(each)}
        for name, each in shifts.items()
    }


def luck_of_keys(corpus: Corpus) -> dict[str, Any]:
    """How many of the same human texts each of 20 keys matches, at p <= 0.01 and p <= 0.001."""
    from vllm.v1.watermarking import GumbelWatermarkDetector

    texts = human_text.plain(corpus, 10 * corpus.count)

    def ours(make: Callable[..., Any]) -> Callable[[int], list[float]]:
        return lambda seed: [
            found.p_value for found in Detector(make(seed=seed), corpus.name).detect(texts)
        ]

    def theirs(seed: int) -> list[float]:
        detector = GumbelWatermarkDetector(seed)
        return [detector.detect(corpus.encode(text)).p_value for text in texts]

    results = {}
    for name, p_values in {
        "ring": ours(key),
        "context key": ours(context_key),
        "vLLM": theirs,
    }.items():
        inputs = contenders.detector_version(), name, texts
        p = np.array(corpus.store.get("luck", inputs, partial(_under_each_key, p_values)))
        results[name] = {str(alpha): sorted((p <= alpha).sum(1).tolist()) for alpha in (1e-2, 1e-3)}
    return results | {"texts": len(texts)}


def _under_each_key(p_values: Callable[[int], list[float]]) -> list[list[float]]:
    return [p_values(seed) for seed in range(1, 1 + _KEYS)]
