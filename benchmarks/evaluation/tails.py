"""Small p-values of human text through the whole verdict, calibration included."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

from benchmarks.evaluation.bench import Bench
from testbed.marking import context_key, key
from wepa_vllm import Detector
from wepa_vllm.detection.common.options import Options
from wepa_vllm.detection.evidence.pools import Member, Pool
from wepa_vllm.detection.pipeline import Pipeline
from wepa_vllm.key import entry_of

_LEVELS = (1e-2, 1e-3, 1e-4, 1e-5)
_KEYS = 100_000
_POSTS = 200
_POOLS = 250  # under each key
_POOL_KEYS = 8
_TEMPLATE = "Dear customer {}, your order of {} items has left our warehouse and is due on day {}."


def _counts(p_values: Sequence[float]) -> dict[str, int]:
    found = {f"at_{level:g}": int((np.array(p_values) <= level).sum()) for level in _LEVELS}
    return {"tests": len(p_values), **found}


def tail(bench: Bench) -> dict[str, Any]:
    """Every key meets one of some human texts of 40 tokens."""
    texts = list(map(bench.model.tokenizer.ids, bench.human_posts(_POSTS, 40)))
    kinds = {"context key": context_key, "ring of 64": lambda seed: key(64, seed=seed)}
    results = {}
    for name, make_key in kinds.items():
        detectors = (Detector(make_key(seed=seed), threads=1) for seed in range(_KEYS))
        found = (each.detect([texts[n % len(texts)]])[0] for n, each in enumerate(detectors))
        results[name] = _counts([each.p_value for each in found])
    return results


def human_pools(bench: Bench) -> dict[str, Any]:
    """Many pools of 20 human texts under each of a few keys, since an operator has only one."""
    rng = np.random.default_rng(0)
    sources = {
        "news": bench.human_posts(_POSTS, 40),
        "one template": [_TEMPLATE.format(*rng.integers(1, 999, 3)) for _ in range(_POSTS)],
    }
    results: dict[str, Any] = {name: [] for name in sources}
    for (name, texts), seed in product(sources.items(), range(_POOL_KEYS)):
        pipeline = Pipeline.of([entry_of(context_key(seed=seed))], bench.model.tokenizer, threads=1)
        evidence = pipeline.score(pipeline.tokenize_all(texts), Options())
        members = list(map(Member.of, evidence))
        p_values = []
        for _ in range(_POOLS):
            pool = Pool()
            for number in rng.permutation(len(members))[:20]:
                pool.add(members[number])
            p_values.append(pipeline.test_pool(pool, Options()).p_value)
        results[name].append(_counts(p_values))
    return results
