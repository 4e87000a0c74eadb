"""Refusing to start an engine that would look healthy and mark nothing, or mark wrongly."""

import os
import re
import shutil
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING

from wepa_vllm.engine import environment

if TYPE_CHECKING:
    from vllm.config import VllmConfig

OLDEST = (0, 32)
NEWEST = (0, 35)
_FLAG = "wepa"


def refusal(problem: str) -> ValueError:
    return ValueError(f"WEPA cannot mark this engine's output: {problem}.")


def unproven() -> ValueError:
    return refusal("the canary did not pass on this untested vLLM; install a supported release")


def _release() -> tuple[int, ...]:
    from vllm import __version__

    return tuple(map(int, re.findall(r"\d+", __version__)[:2]))


def is_untested() -> bool:
    return _release() > NEWEST


def check_installation() -> None:
    from vllm import __version__, envs

    if _release() < OLDEST or (is_untested() and not environment.switch(environment.UNTESTED)):
        supported = "{}.{} to {}.{}".format(*OLDEST, *NEWEST)
        advice = f", or try it with {environment.UNTESTED}=1" * is_untested()
        raise refusal(
            f"this is vLLM {__version__}; install vLLM {supported}, or a newer wepa-vllm{advice}"
        )
    if envs.VLLM_PLUGINS is not None and "wepa" not in envs.VLLM_PLUGINS:
        raise refusal("VLLM_PLUGINS leaves it out; add wepa to that list")


def _problems(config: "VllmConfig") -> Iterator[str]:
    from vllm import envs
    from vllm.platforms import current_platform as platform

    model = config.model_config
    speculation = config.speculative_config
    if config.watermark_config is not None:
        yield "vLLM's own watermark is on as well; remove --watermark-config"
    if not (platform.is_cuda_alike() or platform.is_cpu()):
        yield f"it has no kernels for {platform.device_name}; serve on CUDA, ROCm or a CPU"
    # Asked of the class: the instance answers any unknown name with None.
    if getattr(type(platform), "uses_standalone_cpu_model_runner", bool)():
        yield "the standalone CPU runner has no logits processors; install triton-cpu or vLLM 0.32"
    if speculation and not getattr(config, "use_v2_model_runner", True):
        yield (
            "model runner V1 drops logits processors under speculative decoding; remove "
            "--speculative-config, or set VLLM_USE_V2_MODEL_RUNNER=1"
        )
    if speculation and speculation.rejection_sample_method not in ("standard", "block"):
        yield (
            f"rejection_sample_method={speculation.rejection_sample_method} accepts draft tokens "
            "that the target did not choose; use standard"
        )
    if model.runner_type != "generate" or model.is_diffusion:
        yield f"this model does not sample token by token; unset {environment.KEY_FILE} for it"
    if model.logprobs_mode.startswith("processed"):
        yield (
            f"--logprobs-mode {model.logprobs_mode} would show every marked token as certain; "
            "use raw_logprobs"
        )
    if envs.VLLM_USE_RUST_FRONTEND:
        yield "the Rust front end skips its request checks; unset VLLM_USE_RUST_FRONTEND"
    parallel = config.parallel_config
    if parallel.distributed_executor_backend == "external_launcher" and parallel.world_size > 1:
        yield "under external_launcher each rank would pick its own start; use mp or ray"


def check_engine(config: "VllmConfig") -> None:
    check_installation()
    for problem in _problems(config):
        raise refusal(problem)


def why_no_views(engine: "VllmConfig") -> str | None:
    """Why this engine must not be asked for prompt logprobs."""
    from vllm.platforms import current_platform

    config = engine.model_config
    if engine.is_mm_encoder_only:
        return "this engine only encodes"
    if engine.cache_config.kv_sharing_fast_prefill:
        return "the engine gives no prompt logprobs under --kv-sharing-fast-prefill"
    if config.skip_tokenizer_init or config.logprobs_mode != "raw_logprobs":
        return "the engine needs a tokenizer and --logprobs-mode raw_logprobs"
    if 0 <= config.max_logprobs < 2:
        return "the engine needs --max-logprobs 2 at least"
    # vLLM compiles its ranking of logprobs at first use, and the engine dies if that fails.
    compiler = os.environ.get("CXX", "clang++" if sys.platform == "darwin" else "g++")
    if current_platform.is_cpu() and not shutil.which(compiler):
        return "vLLM needs a C++ compiler for logprobs on a CPU; install g++ or set CXX"
    return None


def announce(config: "VllmConfig") -> None:
    """Tell the workers that they must mark: those on other nodes may lack our environment."""
    if isinstance(config.additional_config, dict):
        config.additional_config = {**config.additional_config, _FLAG: True}


def check_keyless_worker(config: "VllmConfig") -> None:
    if isinstance(config.additional_config, dict) and config.additional_config.get(_FLAG):
        raise refusal(f"a worker has no {environment.KEY_FILE}; set it on every node")
