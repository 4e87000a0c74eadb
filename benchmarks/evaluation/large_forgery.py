"""How often texts that are remixed from the large model's answers match."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from benchmarks.evaluation.adding_up import Bench
from benchmarks.evaluation.forger import forged
from benchmarks.evaluation.writers import VLLM
from testbed.large_model import CONTEXT, Writer
from wepa_serve.measuring.intervals import share

_SEEN = (1, 4, 16, 50)  # answers
_TEXTS = 100
_LEAST_TOKENS = 20  # of an answer, so that it has enough to remix


def _forgeries(bench: Bench, writer: Writer, seen: int, count: int) -> Iterator[tuple[Any, str]]:
    """Schemes and forged texts, under each key in turn."""
    by_key = defaultdict(list)
    for answer in bench.answers(writer):
        if len(answer.tokens) >= _LEAST_TOKENS:
            by_key[answer.scheme].append(answer.tokens[:128])
    schemes = list(by_key)
    for seed in range(count):
        scheme = schemes[seed % len(schemes)]
        yield scheme, bench.model.tokenizer.decode(forged(by_key[scheme], seen, seed))


def forgery(bench: Bench) -> dict[str, Any]:
    results = {}
    for seen in _SEEN:
        cells = defaultdict(list)
        for scheme, text in _forgeries(bench, CONTEXT, seen, _TEXTS):
            cells["context key"].append(bench.alone(scheme, text, False))
        for scheme, text in _forgeries(bench, VLLM, seen, _TEXTS):
            cells["vLLM"].append(scheme.log10_p(bench.model.tokenizer.ids(text)))
            cells["vLLM's mark, our detector"].append(bench.alone(scheme, text, False))
        results[seen] = {name: share([p <= -3 for p in each]) for name, each in cells.items()}
    return results
