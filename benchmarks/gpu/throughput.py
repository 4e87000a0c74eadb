"""An engine's throughput with the shape of an 8B model: unmarked, with vLLM's mark, and with ours.

The three engines share the GPU, and take turns within each round.
"""

import math
import statistics
import tempfile
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import torch

from benchmarks.gpu.engines import BLOCK, HOT, TINY, Engine, Shape, cuda_graphs
from benchmarks.gpu.scales import Checks, Failure, Figures, Scale
from wepa_serve.measuring.intervals import mean
from wepa_vllm import Detector, Key
from wepa_vllm.keyfile import KeyEntry
from wepa_vllm.selfcheck import PUBLIC_KEYS

EIGHT_B = Shape(layers=36, hidden=4096, intermediate=12_288, heads=32, cached_heads=8)
RULES = {"no cuts": {"temperature": 0.7}, "top-p 0.9": {"temperature": 0.7, "top_p": 0.9}}
_KEY = Key(KeyEntry(PUBLIC_KEYS[-1]))  # a context key, whose step is the longer
_PROMPT = 4  # tokens
_DETECTABLE = 16  # tokens
_OTHER_BYTES = 3 * 2**30  # of an engine, beside its weights and its cache
_UNMARKED, _THEIRS, _OURS = _SIDES = "unmarked", "vLLM's mark", "our mark"


def fitted(shape: Shape, vocabulary: int, cached_tokens: int, free_bytes: int) -> Shape:
    """The shape with as many of its layers as fit on the GPU three times."""
    for layers in range(shape.layers, 0, -1):
        less = replace(shape, layers=layers)
        needed = less.weight_bytes(vocabulary) + less.cache_bytes(cached_tokens) + _OTHER_BYTES
        if len(_SIDES) * needed <= free_bytes:
            return less
    raise Failure(f"three engines do not fit in the {free_bytes / 2**30:.0f} GiB that are free")


def _started(engines: dict[str, Engine], shape: Shape) -> Figures:
    features = {side: engine.features() for side, engine in engines.items()}
    # With fewer layers the model's step is shorter, so a mark's cost looks larger than it is.
    summary = f"{shape.layers} of {EIGHT_B.layers} layers"
    return {"model": vars(shape), "features": features, "summary": summary}


def _is_marked(scale: Scale, engines: dict[str, Engine]) -> None:
    """An engine that marked nothing would reach any target."""
    params = {"max_tokens": max(scale.timed_answer, _DETECTABLE), "temperature": HOT, "seed": 0}
    answers = engines[_OURS].generate([([1] * _PROMPT, params)])
    if not Detector(_KEY).detect(answers.tokens)[0].watermarked:
        raise Failure("the engine with our key did not mark its answer")


def _rounds(scale: Scale, engines: dict[str, Engine], rows: int, rule: dict[str, Any]) -> Figures:
    params = rule | {"max_tokens": scale.timed_answer}
    requests = [([row + 1] * _PROMPT, params) for row in range(rows)]
    for engine in engines.values():  # this compiles what the batch needs
        engine.generate(requests)
    rates: dict[str, list[float]] = {side: [] for side in _SIDES}
    for number in range(scale.rounds):
        first = number % len(_SIDES)
        for side in _SIDES[first:] + _SIDES[:first]:
            rates[side].append(rows * scale.timed_answer / engines[side].generate(requests).seconds)

    shares = {side: _share(rates[side], rates[_UNMARKED]) for side in (_THEIRS, _OURS)}
    medians = {side: statistics.median(rates[side]) for side in _SIDES}
    shown = [
        f"{side} {share['value']:.1%} ({share['low']:.1%} to {share['high']:.1%})"
        for side, share in shares.items()
    ]
    summary = "; ".join([f"{medians[_UNMARKED]:,.0f} tokens/s unmarked", *shown])
    return {"tokens_per_second": medians, "share_of_unmarked": shares, "summary": summary}


def _share(rates: list[float], unmarked: list[float]) -> Figures:
    """The geometric mean over the pairs, with its 95% interval."""
    logs = mean([math.log(rate / other) for rate, other in zip(rates, unmarked, strict=True)])
    return {name: math.exp(logs[name]) for name in ("value", "low", "high")}


def checks(scale: Scale) -> Checks:
    slots = scale.batches[0]
    longest = BLOCK * math.ceil((_PROMPT + scale.timed_answer + 1) / BLOCK)
    cached_tokens = (slots + 4) * longest  # with some to spare, so that none is preempted
    with scale.gpu():
        free_bytes, _ = torch.cuda.mem_get_info()
    whole = TINY if scale.is_rehearsal else EIGHT_B
    shape = fitted(whole, scale.vocabulary, cached_tokens, free_bytes)

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _KEY.save(folder / "key.json")
        settings = cuda_graphs(*scale.batches) | {
            "model": shape.write(folder, scale.vocabulary),
            "max_model_len": longest,
            "max_num_seqs": slots,
            "max_num_batched_tokens": max(longest, slots * _PROMPT),
            "kv_cache_memory_bytes": shape.cache_bytes(cached_tokens),
            "async_scheduling": True,
        }
        engines = {
            _UNMARKED: Engine(scale, settings),
            _THEIRS: Engine(scale, settings | {"watermark_config": {"key": 2**40 + 3}}),
            _OURS: Engine(scale, settings, folder / "key.json"),
        }
        yield "the engines start", partial(_started, engines, shape)
        yield "ours marks", partial(_is_marked, scale, engines)
        for cuts, rows in product(RULES, scale.batches):
            yield f"batch {rows}, {cuts}", partial(_rounds, scale, engines, rows, RULES[cuts])
