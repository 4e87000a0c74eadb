"""How often texts that are remixed from the large model's answers match."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import cycle
from typing import Any

from benchmarks.evaluation.bench import Bench
from benchmarks.evaluation.forger import forged
from benchmarks.evaluation.writers import VLLM
from testbed.large_model import CONTEXT, Answer, Writer
from wepa_serve.measuring.intervals import share

_SEEN = (1, 4, 16, 50)  # answers
_TEXTS = 100
_LEAST_TOKENS = 20  # of an answer, so that it has enough to remix


def _forgeries(bench: Bench, writer: Writer, seen: int) -> Iterator[tuple[Answer, str]]:
    """Forged texts under each key in turn, each with one of that key's answers."""
    by_key = defaultdict(list)
    for answer in bench.answers(writer):
        if len(answer.tokens) >= _LEAST_TOKENS:
            by_key[answer.scheme].append(answer)
    for seed, some in zip(range(_TEXTS), cycle(by_key.values())):
        tokens = forged([answer.tokens for answer in some], seen, seed)
        yield some[0], bench.model.tokenizer.decode(tokens)


def forgery(bench: Bench) -> dict[str, Any]:
    results = {}
    for seen in _SEEN:
        cells = defaultdict(list)
        for each in _forgeries(bench, CONTEXT, seen):
            cells["context key"].append(bench.ours(*each))
        for each in _forgeries(bench, VLLM, seen):
            cells["vLLM"].append(bench.theirs(*each))
            cells["vLLM's mark, our detector"].append(bench.ours(*each))
        results[seen] = {name: share([p <= -3 for p in each]) for name, each in cells.items()}
    return results
