"""Our sampling step beside vLLM's own, and beside its watermark's."""

from itertools import product
from typing import Any

import numpy as np
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from benchmarks.speed.timing import DEVICE, race, ratio
from wepa_kernels import usable_cores
from wepa_vllm.automata.ring import Ring
from wepa_vllm.requests import SamplingRule, SubkeyTable

CUTS = {
    "plain": SamplingRule(0.8),
    "top-p": SamplingRule(0.8, top_p=0.9),
    "top-k, top-p": SamplingRule(0.8, 0, 50, 0.9),
}


def real_logits(model: str, text: str, vocabulary: int) -> torch.Tensor:
    """[256, vocabulary]. A wider vocabulary is filled up with logits from each row's tail."""
    ids = AutoTokenizer.from_pretrained(model)(text, return_tensors="pt").input_ids[:, :256]
    with torch.no_grad():
        logits = AutoModelForCausalLM.from_pretrained(model)(ids).logits[0, :, :vocabulary].float()
    tail = logits.sort().values[:, : logits.shape[1] * 9 // 10]
    extra = np.random.default_rng(0).integers(tail.shape[1], size=vocabulary - logits.shape[1])
    return torch.cat([logits, tail[:, extra]], 1)


def ours(cuts: SamplingRule, rows: int, interpreted: bool = False) -> Any:
    key = Ring(bytes(32))
    table, slots = SubkeyTable([key]), np.arange(rows)
    settings = np.array([table.request(key, b"%d" % row, cuts) for row in slots])
    if DEVICE == "cpu" and not interpreted:
        from wepa_kernels.cpu.sampling import sample as on_cpu

        return lambda x: on_cpu(x.numpy(), settings, slots, slots, table.subkeys, usable_cores())
    from wepa_kernels.triton.runtime import upload
    from wepa_kernels.triton.sampling import sample

    arrays = [upload(a) for a in (settings.view(np.int32), slots, slots, table.subkeys)]
    return lambda logits: sample(logits, *arrays, cuts.top_p < 1)


def _vllm(cuts: SamplingRule, rows: int) -> tuple[str | None, Any]:
    """The name of the sampler that vLLM takes here, and its step."""
    from wepa_vllm.engine import own_sampler

    name = own_sampler.name(DEVICE, cuts)
    if name != "PyTorch":
        return name, own_sampler.step(DEVICE, cuts, rows)
    # Runner V1 compiles parts of that step, which takes too long for `wepa check`.
    import vllm._custom_ops  # noqa: F401  # loads the compiled sampler
    from vllm.v1.sample.ops.topk_topp_sampler import TopKTopPSampler

    sampler = TopKTopPSampler()
    top_k, top_p = own_sampler.cuts(DEVICE, cuts, rows)
    return name, lambda logits: sampler(logits.div_(cuts.temperature), {}, top_k, top_p)


def _gumbel(rows: int, vocabulary: int) -> dict[str, float]:
    """Without the cuts that it also needs. Its time does not depend on the logits."""
    from vllm.v1.watermarking import GumbelWatermarker

    # On a CPU its time is linear in the rows, and 256 of them take gigabytes.
    timed = rows if DEVICE == "cuda" else min(rows, 8)
    logits = torch.randn(timed, vocabulary, device=DEVICE)
    contexts, marker = torch.randint(999, (timed, 4), device=DEVICE), GumbelWatermarker(1)
    times = race({"it": lambda: marker.sample(logits, contexts)}, seconds=0.3)["it"]
    return times | {name: times[name] * rows / timed for name in ("median", "min", "max")}


def measure(model: str, text: str) -> list[dict[str, Any]]:
    results = []
    for vocabulary in (49_152, 151_936):
        real = real_logits(model, text, vocabulary)
        kinds = {"real": real.to(DEVICE), "flat": 0.1 * torch.randn_like(real, device=DEVICE)}
        for rows in (1, 32, 256):
            gumbel = _gumbel(rows, vocabulary)
            for (kind, logits), (name, cuts) in product(kinds.items(), CUTS.items()):
                sampler, theirs = _vllm(cuts, rows)
                entrants = {"wepa": ours(cuts, rows), "vllm": theirs}
                times = race(entrants, lambda x=logits[-rows:]: (x.clone(),), 0.2)
                times["gumbel"] = gumbel
                case = {"vocabulary": vocabulary, "batch": rows, "logits": kind, "cuts": name}
                gains = {
                    f"times_faster_than_{n}": ratio(times, n, "wepa") for n in ("vllm", "gumbel")
                }
                results.append(case | {"vllm_sampler": sampler} | times | gains)
    return results
