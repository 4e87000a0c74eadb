"""What it costs to tell one customer's key from thousands, and how much of that the screen adds."""

from collections.abc import Iterator
from functools import cache
from itertools import groupby
from typing import Any

from benchmarks.evaluation.bench import Bench, Reader
from testbed.large_model import CONTEXT, Answer
from wepa_serve.measuring.intervals import share
from wepa_vllm import keyring
from wepa_vllm.detection.common.options import DEFAULT_ALPHA, Options
from wepa_vllm.detection.evidence.pools import Pool
from wepa_vllm.detection.pipeline import Pipeline
from wepa_vllm.key import entry_of
from wepa_vllm.keyfile import KeyEntry

_KEYS = 1, 50, 5000
_POOLED = 5  # texts
Case = tuple[Answer, list[str]]  # an answer that gives the key, and one text or a pool's texts


def _pools(bench: Bench, answers: list[Answer]) -> Iterator[Case]:
    def key_id(answer: Answer) -> str:
        return str(answer.scheme.key.id)

    for _, group in groupby(sorted(answers, key=key_id), key_id):
        own = list(group)
        for first in range(0, len(own) - _POOLED + 1, _POOLED):
            yield own[first], [bench.text(each, 100) for each in own[first : first + _POOLED]]


def _in_documents(bench: Bench, answers: list[Answer]) -> Iterator[Case]:
    posts = bench.human_posts(len(answers) + 8, 100)
    for number, answer in enumerate(answers):
        around = posts[number : number + 8]
        yield answer, ["\n\n".join([*around[:4], bench.text(answer), *around[4:]])]


def _is_found(pipeline: Pipeline, texts: list[str], alpha: float) -> bool:
    options = Options(alpha=alpha)
    items = pipeline.tokenize_all(texts)
    if len(items) == 1:
        return pipeline.test(items, options)[0].watermarked
    return pipeline.test_pool(Pool.of(pipeline.score(items, options)), options).watermarked


def many_keys(bench: Bench) -> dict[str, Any]:
    """The share that is found among so many keys. Unscreened, N keys are one key at alpha / N."""
    answers = bench.answers(CONTEXT)
    first = entry_of(answers[0].scheme.key)
    others: list[KeyEntry] = [keyring.stranger(first, number) for number in range(max(_KEYS) - 1)]

    @cache
    def among(keys: int, reader: Reader, scheme: Any) -> Pipeline:
        alone = bench.pipeline(scheme, reader)
        return alone.with_keys([*alone.keys, *others[: keys - 1]])

    def found(cases: list[Case], reader: Reader = Reader.NONE) -> dict[str, Any]:
        def with_keys(keys: int, alpha: float) -> Any:
            return share([_is_found(among(keys, reader, a.scheme), t, alpha) for a, t in cases])

        return {
            str(keys): {
                "screened": with_keys(keys, DEFAULT_ALPHA),
                "unscreened": with_keys(1, DEFAULT_ALPHA / keys),
            }
            for keys in _KEYS
        }

    whole = [(answer, [bench.text(answer)]) for answer in answers]
    return {
        "whole answers": found(whole),
        "100 tokens": found([(answer, [bench.text(answer, 100)]) for answer in answers]),
        "amid 800 human tokens": found(list(_in_documents(bench, answers))),
        "pools of five times 100 tokens": found(list(_pools(bench, answers))),
        "whole answers, with the model": found(whole, Reader.MODEL),
    }
