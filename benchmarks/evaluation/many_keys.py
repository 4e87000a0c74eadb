"""What it costs to tell one customer's key from thousands, and how much of that the screen adds."""

import math
from collections.abc import Iterator
from functools import cache
from itertools import groupby
from typing import Any

import numpy as np

from benchmarks.evaluation.bench import ONE_ROUND, Bench, Reader
from testbed.large_model import CONTEXT, Answer
from wepa_serve.measuring.intervals import share
from wepa_vllm import keyring
from wepa_vllm.detection.common.options import Options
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


def _log10_p(pipeline: Pipeline, texts: list[str]) -> float:
    items = pipeline.tokenize_all(texts)
    if len(items) == 1:
        return pipeline.test(items, Options())[0].log10_p_value
    return pipeline.test_pool(Pool.of(pipeline.score(items, Options())), Options()).log10_p_value


def many_keys(bench: Bench) -> dict[str, Any]:
    """The share that is found among so many keys. Without a screen, N keys multiply p by N."""
    answers = bench.answers(CONTEXT)
    first = entry_of(answers[0].scheme.key)
    others: list[KeyEntry] = [keyring.stranger(first, number) for number in range(max(_KEYS) - 1)]

    @cache
    def among(keys: int, reader: Reader, scheme: Any) -> Pipeline:
        alone = bench.pipeline(scheme, reader)
        return alone.with_keys([*alone.keys, *others[: keys - 1]])

    def found(cases: list[Case], reader: Reader = Reader.NONE) -> dict[str, Any]:
        log10_ps = {
            keys: np.array([_log10_p(among(keys, reader, a.scheme), texts) for a, texts in cases])
            for keys in _KEYS
        }
        among.cache_clear()
        return {
            str(keys): {
                "screened": share(log10_ps[keys] <= -3),
                "unscreened": share(log10_ps[1] + math.log10(keys) <= -3),
            }
            for keys in _KEYS
        }

    whole = [(answer, [bench.text(answer)]) for answer in answers]
    return {
        "whole answers": found(whole),
        "100 tokens": found([(answer, [bench.text(answer, 100)]) for answer in answers]),
        "amid 800 human tokens": found(list(_in_documents(bench, answers))),
        "pools of five times 100 tokens": found(list(_pools(bench, answers))),
        "whole answers, with the model": found(whole[ONE_ROUND], Reader.MODEL),
    }
