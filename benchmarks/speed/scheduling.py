"""What pacing costs vLLM's scheduler in each step: python -m benchmarks.speed.scheduling

A real engine with a tiny model runs 1,000 streams, and as many of the detector's passes as a GPU
server allows. It needs a process of its own, since the key is set before vLLM is imported.
"""

import json
import os
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.speed.timing import race
from scripts.server import LOCAL
from tests import tiny_model
from wepa_vllm import Key
from wepa_vllm.detection.models.protocol import VIEW_ARGUMENT

STREAMS, PASSES = 1000, 32


def _busy_scheduler(model: Path) -> Any:
    from vllm import LLM, SamplingParams

    engine = LLM(
        str(model),
        enforce_eager=True,
        dtype="float32",
        max_num_seqs=STREAMS + PASSES,
        max_num_batched_tokens=4096,
    ).llm_engine
    for number in range(STREAMS):
        stream = SamplingParams(max_tokens=100, ignore_eos=True)
        engine.add_request(f"stream {number}", {"prompt_token_ids": [9]}, stream)
    engine.step()
    for number in range(PASSES):
        view = {"temperature": 0, "max_tokens": 1, "prompt_logprobs": 2}
        params = SamplingParams(**view, extra_args={VIEW_ARGUMENT: 1})
        engine.add_request(f"pass {number}", {"prompt_token_ids": list(range(500))}, params)
    engine.step()
    scheduler = engine.engine_core.engine_core.scheduler
    assert len(scheduler.running) == STREAMS + PASSES
    return scheduler


def measure(model: Path) -> dict[str, Any]:
    scheduler = _busy_scheduler(model)

    def size_every_chunk(size: Callable[..., int]) -> None:
        scheduler.current_step += 1
        for request in scheduler.running:
            size(scheduler, request, request.num_computed_tokens, 1)

    ours = type(scheduler)._reserve_prefill_lookahead
    sizing = {"with pacing": ours, "vLLM alone": ours.__wrapped__}
    times = race({name: partial(size_every_chunk, each) for name, each in sizing.items()})
    added = times["with pacing"]["median"] - times["vLLM alone"]["median"]
    return times | {"added_s_a_step": added, "streams": STREAMS, "passes": PASSES}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        Key.generate().save(key_file := Path(folder, "key.json"))
        os.environ.update(LOCAL, WEPA_KEY_FILE=str(key_file), VLLM_ENABLE_V1_MULTIPROCESSING="0")
        os.environ["TORCHDYNAMO_DISABLE"] = "1"
        print(json.dumps(measure(tiny_model.build(Path(folder, "model")))))
