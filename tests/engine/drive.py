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
from collections import Counter
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path

import torch
import vllm
from vllm import LLM, SamplingParams
from vllm.exceptions import VLLMValidationError
from vllm.model_executor.models import registry
from vllm.sampling_params import StructuredOutputsParams

from testbed import cpu_engine

PRELOADED = [
    "v1.engine.async_llm",
    "v1.engine.core",
    "v1.executor.uniproc_executor",
    "v1.worker.cpu_worker",
    "v1.worker.gpu.model_runner",
]


def own_logprobs(tokens, steps):
    return [step[token].logprob for token, step in zip(tokens, steps, strict=True)]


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
    ask = llm.generate
    if isinstance(batch[0][0], str):  # the start of an answer
        question = {"role": "user", "content": "Terms"}
        prompts = [[question, {"role": "assistant", "content": start}] for start, _ in batch]
        ask = partial(llm.chat, continue_final_message=True, add_generation_prompt=False)
    try:
        outputs = ask(prompts, [shared[json.dumps(s)] for _, s in batch], use_tqdm=False)
    except VLLMValidationError as error:
        return {"error": str(error)}
    assert not any("_wepa" in (params.extra_args or {}) for params in shared.values())
    return [
        {
            "tokens": list(sample.token_ids),
            "text": sample.text,
            "prompt_logprobs": output.prompt_logprobs
            and own_logprobs(output.prompt_token_ids[1:], output.prompt_logprobs[1:]),
            "logprobs": sample.logprobs and own_logprobs(sample.token_ids, sample.logprobs),
        }
        for output in outputs
        for sample in output.outputs
    ]


def start(engine):
    if engine.get("pipeline_parallel_size") and os.environ["VLLM_USE_V2_MODEL_RUNNER"] == "0":
        # An eager CPU worker skips the run in which runner V1 makes the buffers between stages.
        runner = import_module("vllm.v1.worker.cpu_model_runner").CPUModelRunner
        runner.warming_up_model = runner.profile_run
        import_module("vllm.v1.worker.cpu_worker").CPUWorker._should_warm_up_model = lambda _: True
    with cpu_engine.async_scheduling(engine.get("async_scheduling", False)):
        return LLM(**engine, disable_log_stats=False)


def spy(owner, name, note):
    original = getattr(owner, name)

    def noting(*args, **kwargs):
        note(*args)
        return original(*args, **kwargs)

    setattr(owner, name, noting)


def watch_vllm(seen):
    """Counts how often vLLM's own sampler cuts or draws, and the rows of its prompt logprobs."""
    from vllm.v1.worker.gpu.sample import prompt_logprob, sampler

    def draws(logits, slots, temperatures, *_):
        seen["draws"] += bool(temperatures[slots].any())

    spy(sampler, "gumbel_sample", draws)
    spy(
        sampler,
        "apply_top_k_top_p",
        lambda _, k, p: seen.update(cuts=int(k is not None or p is not None)),
    )
    # So low that tiny prompts pass it
    import_module("wepa_vllm.engine.prompt_logprobs").ROWS_AT_ONCE = 4
    spy(
        prompt_logprob,
        "compute_topk_scores",
        lambda logits, *_: seen.update(prompt_rows=len(logits), prompt_chunks=1),
    )
    if os.environ["VLLM_USE_V2_MODEL_RUNNER"] == "0":
        from vllm.v1.sample.ops.topk_topp_sampler import TopKTopPSampler

        spy(TopKTopPSampler, "__call__", lambda *_: seen.update(draws=1))


def markers_built():
    """A count over all workers, which are forked from here."""
    from wepa_vllm.engine.marker import Marker

    count = multiprocessing.Value("i")

    def add_one(*_):
        with count.get_lock():
            count.value += 1

    spy(Marker, "__init__", add_one)
    return count


def tensors_made_with_the_model():
    """Those that our marker holds once it is built: level-2 sleep would discard them."""
    from wepa_vllm.engine.marker import Marker

    found, build = [], Marker.__init__

    def building(self, *args):
        build(self, *args)
        for value in (*vars(self).values(), *getattr(self._mirror, "__dict__", {}).values()):
            found.extend(filter(torch.is_tensor, value if isinstance(value, tuple) else [value]))

    Marker.__init__ = building
    return found


def ignore_top_p():
    """Have the start-up check meet a kernel that ignores top-p."""
    from wepa_vllm.selfcheck.device import Batch

    step = Batch.step

    def without_top_p(self, *args):
        requests = self.requests.copy()
        requests["top_p"] = 1
        return step(replace(self, requests=requests), *args)

    Batch.step = without_top_p


def keep_tokens_on_the_device():
    """As runner V2 does for some drafters. None of those runs in the interpreter."""
    states = import_module("vllm.v1.worker.gpu.states").RequestState
    build = states.__init__
    states.__init__ = lambda self, **given: build(self, **given | {"use_dense_all_token_ids": True})


ALTERATIONS = {
    "small mirror": lambda: setattr(import_module("wepa_kernels.triton.mirror"), "MOST_BYTES", 320),
    "dense table": keep_tokens_on_the_device,
    "cuts": ignore_top_p,
    "marking": lambda: setattr(
        import_module("wepa_vllm.engine.marker").Marker, "mark", lambda *_: None
    ),
    "signature": lambda: setattr(
        import_module("vllm.v1.engine.parallel_sampling").ParentRequest,
        "get_child_info",
        lambda self, index, more: None,
    ),
}


def run(engine, batches, seen):
    in_weights_pool = tensors_made_with_the_model()
    markers = markers_built()
    watch_vllm(seen)
    try:
        llm = start(engine)
    except Exception as error:
        traceback.print_exc()
        return {"error": str(error)}
    for tensor in in_weights_pool:
        tensor.fill_(7)
    result = {"metrics": {}, "seen": {}}  # the totals after each batch, and what each one did
    for name, batch in batches.items():
        seen.clear()
        result[name] = generate(llm, batch)
        result["seen"][name] = dict(+seen)
        result["metrics"][name] = {
            m.name: m.value for m in llm.get_metrics() if hasattr(m, "value")
        }
    result["bytes made with the model"] = sum(tensor.nbytes for tensor in in_weights_pool)
    result["markers"] = markers.value
    result["async"] = llm.llm_engine.vllm_config.scheduler_config.async_scheduling
    result["kernels"] = [
        name for name in ("cpu", "triton") if f"wepa_kernels.{name}.sampling" in sys.modules
    ]
    result["version"] = vllm.__version__
    llm.llm_engine.engine_core.shutdown()
    return result


def vllms_noise(keys, contexts, tokens):
    """For each key and each of its two derived keys: vLLM's u, [tokens] after each context."""
    from vllm.v1.watermarking import gumbel

    found = []
    for key in keys:
        dual = gumbel.DualKeyGumbelWatermarker(key)
        for each in (
            gumbel.GumbelWatermarker(key),
            dual.draft_watermarker,
            dual.target_watermarker,
        ):
            found += [
                each.prf.uniform(torch.tensor(c), torch.tensor(tokens)).tolist() for c in contexts
            ]
    return found


def run_part(part, path):
    if "noise" in part:
        return path.write_text(json.dumps(vllms_noise(*part["noise"])))
    os.environ.update(part.get("env", {}))
    vllm.__version__ = part.get("pretend_version", vllm.__version__)
    ALTERATIONS.get(part.get("altered"), lambda: None)()
    seen = Counter()
    with ExitStack() as stack:
        if part.get("stand_in"):
            stack.enter_context(import_module("as_on_a_gpu").installed(seen))
        path.write_text(json.dumps(run(part["engine"], part.get("batches", {}), seen)))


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
