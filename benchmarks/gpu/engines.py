"""Real vLLM engines with random weights, each in a process of its own."""

import contextlib
import json
import math
import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

from benchmarks.gpu.scales import LOGIT_SPREAD, Scale

Request = tuple[list[int], dict[str, Any]]  # a prompt, and sampling parameters

BLOCK = 32  # tokens in a block of the cache
HOT = 2.0  # a temperature at which even a short answer can be found
_EMBEDDING_SPREAD = 4.0
_SLOW_TO_IMPORT = (
    "entrypoints.llm",
    "model_executor.models.mistral",
    "v1.engine.async_llm",
    "v1.engine.core",
    "v1.worker.cpu_worker",
    "v1.worker.gpu.model_runner",
)


@dataclass(frozen=True)
class Shape:
    """Of a model like Llama."""

    layers: int
    hidden: int
    intermediate: int
    heads: int
    cached_heads: int

    def cache_bytes(self, tokens: int) -> int:
        """In half precision."""
        return 2 * 2 * tokens * self.layers * self.cached_heads * self.hidden // self.heads

    def weight_bytes(self, vocabulary: int) -> int:
        attention = 2 * self.hidden * (1 + self.cached_heads / self.heads)
        rows = self.layers * (attention + 3 * self.intermediate) + 2 * vocabulary
        return round(2 * rows * self.hidden)

    def write(self, folder: Path, vocabulary: int) -> str:
        """Make a model's folder, which needs only its configuration."""
        config = {
            # vLLM has its own code for Mistral. For Llama, newer releases run transformers'.
            "architectures": ["MistralForCausalLM"],
            "model_type": "mistral",
            "sliding_window": None,
            "vocab_size": vocabulary,
            "num_hidden_layers": self.layers,
            "hidden_size": self.hidden,
            "intermediate_size": self.intermediate,
            "num_attention_heads": self.heads,
            "num_key_value_heads": self.cached_heads,
            "head_dim": self.hidden // self.heads,
            "max_position_embeddings": 1024,
        }
        (folder / "config.json").write_text(json.dumps(config))
        return str(folder)


TINY = Shape(layers=2, hidden=128, intermediate=128, heads=2, cached_heads=2)


@dataclass(frozen=True)
class Answers:
    tokens: list[list[int]]
    seconds: float
    counters: dict[str, float]  # vLLM's metrics since it started
    compiled: dict[str, str]  # the Triton kernels compiled since then, with the module of each


def cuda_graphs(*batches: int) -> dict[str, Any]:
    """Settings for CUDA graphs of these sizes, without torch.compile and vLLM's slow warm-up."""
    graphs = {"cudagraph_mode": "FULL_DECODE_ONLY", "cudagraph_capture_sizes": sorted(batches)}
    return {
        "compilation_config": {"mode": 0} | graphs,
        "kernel_config": {"enable_jit_warmup": False},
    }


class Engine:
    """It starts in the background, beside any others."""

    def __init__(
        self,
        scale: Scale,
        settings: dict[str, Any],
        key_file: Path | None = None,
        mirror_bytes: int | None = None,
    ) -> None:
        method = "spawn"  # CUDA does not survive a fork
        if scale.is_rehearsal:  # there, one import can serve all engines
            method = "fork"
            for module in _SLOW_TO_IMPORT:
                import_module(f"vllm.{module}")
        self._process = ProcessPoolExecutor(1, multiprocessing.get_context(method))
        self._started = self._process.submit(_start, scale, settings, key_file, mirror_bytes)

    def features(self) -> dict[str, Any]:
        """What vLLM made of the settings. This waits for the start, and raises its error."""
        return self._started.result()

    def generate(self, requests: list[Request]) -> Answers:
        self.features()
        return self._process.submit(_generate, requests).result()


# The rest runs in an engine's process.

_llm: Any = None
_compiled: dict[str, str] = {}


def _draw_weights(loader: Any, model: Any, model_config: Any) -> None:
    """In place of vLLM's dummy weights, whose logits are flat, or leave only one token likely."""
    import torch

    generator = torch.Generator(next(model.parameters()).device).manual_seed(0)
    for name, weight in model.named_parameters():
        if weight.ndim < 2:  # a norm
            weight.data.fill_(1)
        elif "embed" in name:  # large, so that the logits change from token to token
            weight.data.normal_(0, _EMBEDDING_SPREAD, generator=generator)
        else:
            gain = LOGIT_SPREAD if "lm_head" in name else 1
            weight.data.normal_(0, gain / math.sqrt(weight.shape[1]), generator=generator)


def _start(
    scale: Scale, settings: dict[str, Any], key_file: Path | None, mirror_bytes: int | None
) -> dict[str, Any]:
    global _llm
    if key_file:
        os.environ["WEPA_KEY_FILE"] = str(key_file)
    import triton
    from vllm import LLM
    from vllm.model_executor.model_loader.dummy_loader import DummyModelLoader
    from vllm.model_executor.models import registry

    from wepa_kernels.triton import mirror

    DummyModelLoader.load_weights = _draw_weights
    mirror.MOST_BYTES = mirror_bytes or mirror.MOST_BYTES
    # vLLM would import itself once more to inspect the model's class.
    registry._run_in_subprocess = lambda inspect: inspect()
    settings = settings | {
        "load_format": "dummy",
        "skip_tokenizer_init": True,
        "block_size": BLOCK,
        "enable_prefix_caching": False,
        "disable_log_stats": False,
        "gpu_memory_utilization": 0.01,  # only checked, as the cache is given in bytes
        "dtype": "bfloat16",
        "attention_backend": "TRITON_ATTN",  # the one that every GPU and every install has
    }
    with contextlib.ExitStack() as stack:
        if scale.is_rehearsal:
            from testbed import cpu_engine

            stack.enter_context(cpu_engine.async_scheduling(settings["async_scheduling"]))
            settings |= {"dtype": "float32", "attention_backend": None, "enforce_eager": True}
        _llm = LLM(**settings)

    def note(src: Any, **_: Any) -> None:
        _compiled[src.name] = src.fn.__module__

    triton.knobs.compilation.listener = note
    config = _llm.llm_engine.vllm_config
    return {
        "async_scheduling": config.scheduler_config.async_scheduling,
        "cuda_graphs": config.compilation_config.cudagraph_mode.name,
        "torch_compile": bool(config.compilation_config.mode),
    }


def _generate(requests: list[Request]) -> Answers:
    from vllm import SamplingParams

    prompts = [{"prompt_token_ids": prompt} for prompt, _ in requests]
    params = [SamplingParams(ignore_eos=True, detokenize=False, **given) for _, given in requests]
    began = time.perf_counter()
    outputs = _llm.generate(prompts, params, use_tqdm=False)
    seconds = time.perf_counter() - began
    tokens = [list(output.outputs[0].token_ids) for output in outputs]
    counters = {each.name: each.value for each in _llm.get_metrics() if hasattr(each, "value")}
    return Answers(tokens, seconds, counters, _compiled)
