"""Real servers under load from the openai client: with a key, without, and while detecting."""

import asyncio
import contextlib
import re
import statistics
import sys
import tempfile
import time
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from openai import AsyncOpenAI
from scipy import stats

from benchmarks.speed.timing import DEVICE, spread
from scripts.server import WEPA, http, server
from wepa_vllm import keyfile
from wepa_vllm.automata.shapes import ContextShape, RingShape
from wepa_vllm.detection.common.prompt import Chat
from wepa_vllm.detection.common.view import TOP

ROUNDS = 6
LONE_ROUNDS = 10  # for one request at a time, whose rounds are short and vary most
DETECTION_ROUNDS = 4
ANSWER_TOKENS = 128
_STREAMS = (1, 16, 64) if DEVICE == "cuda" else (1, 16)
# A vLLM worker spins for a second after its last step, on the core that the other server needs.
_SETTLING_SECONDS = 1.2
_PLAIN_VLLM = "import sys; from wepa_vllm.engine.launch import run_vllm; run_vllm(sys.argv[1:])"


async def _load(
    client: AsyncOpenAI, streams: int, top_p: float, key: str = "ring", length: int = ANSWER_TOKENS
) -> dict[str, float]:
    """Streamed completions at temperature 1. A server with no key ignores `key`."""

    async def one(number: int) -> list[float]:
        reply = await client.completions.create(
            model="m",
            prompt=[100 + number],  # a short prompt, so that decoding is what gets timed
            max_tokens=length,
            top_p=top_p,
            stream=True,
            extra_body={"ignore_eos": True, "vllm_xargs": {"wepa_key": key}},
        )
        return [b - a for a, b in pairwise([time.perf_counter() async for _ in reply])]

    began = time.perf_counter()
    gaps = [gap for each in await asyncio.gather(*map(one, range(streams))) for gap in each]
    return {
        "tokens_per_s": streams * length / (time.perf_counter() - began),
        "s_per_token": statistics.median(gaps),
        "longest_gap_s": max(gaps),
    }


def _summary(rounds: list[dict[str, float]]) -> dict[str, Any]:
    return {name: spread([each[name] for each in rounds]) for name in rounds[0]}


def _compare(ours: list[dict[str, float]], base: list[dict[str, float]]) -> dict[str, Any]:
    shares = [a["tokens_per_s"] / b["tokens_per_s"] for a, b in zip(ours, base, strict=True)]
    logs = np.log(shares)
    interval = stats.t.interval(0.95, len(logs) - 1, logs.mean(), stats.sem(logs))
    share = spread(shares) | {"mean": np.exp(logs.mean()), "interval": np.exp(interval).tolist()}
    return {"wepa": _summary(ours), "baseline": _summary(base), "throughput_share": share}


Load = Callable[..., Awaitable[dict[str, float]]]


async def _in_turns(
    loads: dict[str, Load], count: int = ROUNDS
) -> dict[str, list[dict[str, float]]]:
    """Rounds of each load, forward and backward in turn, so that drift hits them alike."""
    for load in loads.values():
        await load(length=16)  # to warm up
    rounds: dict[str, list[dict[str, float]]] = {name: [] for name in loads}
    for turn in range(count):
        for name in list(loads)[:: -1 if turn % 2 else 1]:
            await asyncio.sleep(_SETTLING_SECONDS)
            rounds[name].append(await loads[name]())
    return rounds


async def _with_and_without_key(marked: AsyncOpenAI, plain: AsyncOpenAI) -> dict[str, Any]:
    """With no cut: under top-p vLLM sorts each row, and a CPU server is faster with a key."""
    results = {}
    for streams in _STREAMS:
        loads: dict[str, Load] = {
            "ring": partial(_load, marked, streams, 1.0, "ring"),
            "no key": partial(_load, plain, streams, 1.0),
            "context": partial(_load, marked, streams, 1.0, "context"),
        }
        rounds = await _in_turns(loads, LONE_ROUNDS if streams == 1 else ROUNDS)
        for kind in ("ring", "context"):
            results[f"{streams} at once, {kind}"] = _compare(rounds[kind], rounds["no key"])
    return results


async def _with_self_tests(testing: AsyncOpenAI, marked: AsyncOpenAI) -> dict[str, Any]:
    """One answer in a hundred would vanish in the noise. So all are tested, and the cost scaled."""
    root = str(testing.base_url).removesuffix("/v1/")

    async def until_all_are_tested(length: int = ANSWER_TOKENS) -> dict[str, float]:
        def tested() -> float:
            found = re.findall(
                r"^wepa:self_tests_total.* (\S+)$", http.get(f"{root}/metrics").text, re.M
            )
            return sum(map(float, found))

        expected = tested() + 8
        began = time.perf_counter()
        result = await _load(testing, 8, 0.9, length=length)
        while tested() < expected:
            await asyncio.sleep(0.02)
        return result | {"tokens_per_s": 8 * length / (time.perf_counter() - began)}

    rounds = await _in_turns({"all": until_all_are_tested, "none": partial(_load, marked, 8, 0.9)})
    result = _compare(rounds["all"], rounds["none"])
    share = result["throughput_share"]
    return result | {
        "cost_at_1%": (1 / share["mean"] - 1) / 100,
        "most_cost_at_1%": (1 / share["interval"][0] - 1) / 100,
    }


def _on_an_idle_server(client: AsyncOpenAI, tokens: list[int]) -> dict[str, Any]:
    """100 texts with the model, against the same prompt logprobs as one batch of completions."""
    texts = [tokens[start : start + 120] for start in range(0, 12_000, 120)]
    root = str(client.base_url).removesuffix("v1/")
    frame = http.post(f"{root}tokenize", json={"messages": Chat.of("").messages}).json()["tokens"]
    batch = {"prompt": [frame + text for text in texts], "max_tokens": 1, "prompt_logprobs": TOP}
    calls = {"wepa": ("watermark/detect", {"input": texts}), "engine": ("completions", batch)}
    times: dict[str, list[float]] = {name: [] for name in calls}
    for name in ("wepa", "engine", "engine", "wepa"):
        began = time.perf_counter()
        http.post(f"{root}v1/{calls[name][0]}", json=calls[name][1]).raise_for_status()
        times[name].append(time.perf_counter() - began)
    return times | {"share_of_the_engines_speed": sum(times["engine"]) / sum(times["wepa"])}


async def _under_detection(client: AsyncOpenAI, text: str) -> dict[str, Any]:
    """Four streams, while two clients send detection calls without a pause."""

    async def detect(use_model: bool, stop: asyncio.Event) -> int:
        calls = 0
        while not stop.is_set():
            body = {"input": text[:1000], "use_model": use_model}
            await client.post("/watermark/detect", body=body, cast_to=object)
            calls += 1
        return calls

    results = {}
    await _load(client, 16, 1.0, length=32)  # outlasts the first canary
    for name, use_model in (("text alone", False), ("with the model", True)):
        busy, idle = [], []
        for _ in range(DETECTION_ROUNDS):
            idle.append(await _load(client, 4, 1.0))
            stop, began = asyncio.Event(), time.perf_counter()
            callers = asyncio.gather(detect(use_model, stop), detect(use_model, stop))
            busy.append(await _load(client, 4, 1.0))
            stop.set()
            busy[-1]["detections_per_s"] = sum(await callers) / (time.perf_counter() - began)
        results[name] = _compare(busy, idle)
    return results


@contextlib.contextmanager
def _client(model: str, keyed: bool, *more: object) -> Iterator[AsyncOpenAI]:
    flags = [model, "--served-model-name", "m", "--max-model-len", 1024, "--max-num-seqs", 64]
    # Two servers share the device.
    flags += (
        ["--gpu-memory-utilization", 0.4]
        if DEVICE == "cuda"
        else ["--enforce-eager", "--dtype", "float32"]
    )
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-c", _PLAIN_VLLM, "serve", *flags]
        if keyed:
            shapes = RingShape(), ContextShape()
            keys = (replace(keyfile.KeyEntry.generate(each), name=each.kind) for each in shapes)
            keyfile.create(key_file := Path(folder, "key.json"), *keys)
            command = [WEPA, "serve", *flags, "--key-file", key_file, *more]
        with server(command, Path(folder, "log")) as url:
            yield AsyncOpenAI(base_url=f"{url}/v1", api_key="unused")


def against_no_key(model: str) -> dict[str, Any]:
    with _client(model, keyed=True) as marked, _client(model, keyed=False) as plain:
        return asyncio.run(_with_and_without_key(marked, plain))


def under_detection(model: str, text: str, tokens: list[int]) -> dict[str, Any]:
    with _client(model, keyed=True) as client:
        busy = asyncio.run(_under_detection(client, text))
        return busy | {"idle": _on_an_idle_server(client, tokens)}


def self_tests(model: str) -> dict[str, Any]:
    with _client(model, True, "--self-test-share", 1) as testing, _client(model, True) as marked:
        return asyncio.run(_with_self_tests(testing, marked))
