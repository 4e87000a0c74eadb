"""Runs real offline engines from a JSON plan, in a process of their own: drive.py PLAN FOLDER

The plan maps a name to {"env", "engine", "batches"}; a batch is a list of (prompt, parameters).
Equal parameters in one batch share one SamplingParams object, as offline users' often do.
"""

import gc
import json
import multiprocessing
import os
import sys
import traceback
from importlib import import_module
from pathlib import Path
from unittest.mock import patch

import vllm
from vllm import LLM, SamplingParams
from vllm.exceptions import VLLMValidationError
from vllm.model_executor.models import registry
from vllm.platforms import current_platform
from vllm.sampling_params import StructuredOutputsParams

PRELOADED = [
    "v1.engine.async_llm",
    "v1.engine.core",
    "v1.executor.uniproc_executor",
    "v1.worker.cpu_worker",
    "v1.worker.gpu.model_runner",
]


def generate(llm, batch):
    shared = {}
    for _, settings in batch:
        given = dict(settings)
        if "structured_outputs" in given:
            given["structured_outputs"] = StructuredOutputsParams(**given["structured_outputs"])
        if "logit_bias" in given:
            given["logit_bias"] = {int(token): bias for token, bias in given["logit_bias"].items()}
        shared.setdefault(json.dumps(settings), SamplingParams(**given))
    prompts = [{"prompt_token_ids": prompt} for prompt, _ in batch]
    try:
        outputs = llm.generate(prompts, [shared[json.dumps(s)] for _, s in batch], use_tqdm=False)
    except VLLMValidationError as error:
        return {"error": str(error)}
    assert not any("_wepa" in (params.extra_args or {}) for params in shared.values())
    return [
        {
            "tokens": list(sample.token_ids),
            "text": sample.text,
            "logprobs": sample.logprobs
            and [
                step[t].logprob for t, step in zip(sample.token_ids, sample.logprobs, strict=True)
            ],
        }
        for output in outputs
        for sample in output.outputs
    ]


def start(engine):
    """vLLM's CPU platform rules out async scheduling and forked workers; GPU users have both."""
    platform = type(current_platform)
    adjust = platform.check_and_update_config

    def as_on_a_gpu(config):
        adjust(config)
        config.scheduler_config.async_scheduling = engine.get("async_scheduling", False)
        os.environ["VLLM_WORKER_MULTIPROC_METHOD"] = "fork"

    with patch.object(platform, "check_and_update_config", staticmethod(as_on_a_gpu)):
        return LLM(**engine, disable_log_stats=False)


def run(engine, batches):
    try:
        llm = start(engine)
    except Exception as error:
        traceback.print_exc()
        return {"error": str(error)}
    result = {"metrics": {}}  # the totals after each batch
    for name, batch in batches.items():
        result[name] = generate(llm, batch)
        result["metrics"][name] = {
            m.name: m.value for m in llm.get_metrics() if hasattr(m, "value")
        }
    result["async"] = llm.llm_engine.vllm_config.scheduler_config.async_scheduling
    result["kernels"] = [
        name for name in ("cpu", "triton") if f"wepa_kernels.{name}.sampling" in sys.modules
    ]
    result["version"] = vllm.__version__
    llm.llm_engine.engine_core.shutdown()
    return result


def run_part(part, path):
    os.environ.update(part.get("env", {}))
    vllm.__version__ = part.get("pretend_version", vllm.__version__)
    path.write_text(json.dumps(run(part["engine"], part.get("batches", {}))))


if __name__ == "__main__":
    # Each engine is forked from here, which pays for the slow imports once.
    for module in PRELOADED:
        import_module(f"vllm.{module}")
    gc.freeze()
    # vLLM would import itself once more to inspect the model's class, lest that touch a GPU.
    registry._run_in_subprocess = lambda inspect: inspect()

    for name, part in json.loads(Path(sys.argv[1]).read_text()).items():
        child = multiprocessing.get_context("fork").Process(
            target=run_part, args=(part, Path(sys.argv[2], f"{name}.json"))
        )
        child.start()
        child.join()
        assert child.exitcode == 0, name
