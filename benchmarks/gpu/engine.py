"""Real engines under a context key and a ring: is their text marked, and found?"""

import math
import tempfile
from functools import partial
from itertools import cycle
from pathlib import Path
from typing import Any

from benchmarks.gpu.engines import BLOCK, HOT, TINY, Engine, Request, cuda_graphs
from benchmarks.gpu.scales import Checks, Failure, Figures, Scale
from wepa_vllm import Detection, Detector, Key, keyfile
from wepa_vllm.keyfile import KeyEntry
from wepa_vllm.selfcheck import PUBLIC_KEYS

RING, OTHER_RING, CONTEXT = map(KeyEntry, PUBLIC_KEYS)
_ALPHA = 1e-6
_PROMPT = 24  # tokens; an answer then needs a second block, even in a rehearsal
_PREEMPTIONS = "vllm:num_preemptions"
_ACCEPTED = "vllm:spec_decode_num_accepted_tokens"
_ALL_CUTS = {"top_k": 50, "top_p": 0.95}


def _requests(scale: Scale) -> list[tuple[Request, str | None]]:
    """Each with the id of the key under which its answer must be found, if any."""
    found: list[tuple[dict[str, Any], str | None]] = []
    for key in (CONTEXT, RING):
        cuts = cycle([{"top_p": 0.95}, {}, _ALL_CUTS | {"min_p": 0.001}])
        for seed in range(scale.requests):
            found.append((next(cuts) | {"seed": seed, "extra_args": {"wepa_key": key.id}}, key.id))
    for _ in range(scale.requests):  # a seed would keep these from FlashInfer's sampler
        found.append((_ALL_CUTS | {"extra_args": {"wepa": False}}, None))
    common = {"max_tokens": scale.answer, "temperature": HOT}
    return [
        (([number + 1] * _PROMPT, given | common), key_id)
        for number, (given, key_id) in enumerate(found)
    ]


def _detect(texts: list[list[int]]) -> list[Detection]:
    keys = [Key(each) for each in (CONTEXT, RING, OTHER_RING)]
    return Detector(keys).detect(texts, alpha=_ALPHA)


def _check(scale: Scale, engine: Engine, counter: str | None) -> Figures:
    """`counter` is a metric of vLLM's that shows whether the engine did what it was set up for."""
    requests, expected = zip(*_requests(scale), strict=True)
    # So cool that a drafter guesses its tokens. It may have too little entropy to be found.
    cool = [1] * _PROMPT, {"max_tokens": scale.answer, "temperature": 0.05}
    answers = engine.generate([*requests, cool])
    found = _detect(answers.tokens[:-1])
    if (matches := tuple(each.key_id for each in found)) != expected:
        raise Failure(f"the answers were found under the keys {matches}, and not {expected}")
    if counter and not answers.counters[counter]:
        raise Failure(f"this proves nothing, as {counter} is 0")
    if ours := [name for name, module in answers.compiled.items() if module.startswith("wepa_")]:
        raise Failure(f"{', '.join(ours)} had not been compiled at start-up")
    features = engine.features()
    return features | {
        "summary": ", ".join(f"{name} {value}" for name, value in features.items()),
        "weakest_log10_p": max(each.log10_p_value for each in found if each.watermarked),
        "counters": {name: answers.counters.get(name, 0) for name in (_PREEMPTIONS, _ACCEPTED)},
        "compiled_after_start_up": sorted(answers.compiled),
    }


def checks(scale: Scale) -> Checks:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        keyfile.create(folder / "keys.json", CONTEXT, RING)
        model = TINY.write(folder, scale.vocabulary)
        slots = len(_requests(scale)) + 1
        longest = BLOCK * math.ceil((_PROMPT + scale.answer + 4) / BLOCK)  # drafts included

        def engine(mirror_bytes: int | None = None, **settings: Any) -> Engine:
            common = {
                "model": model,
                "max_model_len": longest,
                "max_num_seqs": slots,
                "max_num_batched_tokens": longest,
                "kv_cache_memory_bytes": 4 * TINY.cache_bytes(slots * longest),
                "async_scheduling": True,
            }
            return Engine(scale, common | settings, folder / "keys.json", mirror_bytes)

        plain = engine(enforce_eager=True, async_scheduling=False)
        busy = engine(
            mirror_bytes=4 * slots * scale.answer // 2,  # half of each answer lies beyond it
            num_gpu_blocks_override=slots + 1,  # one each, and one for vLLM
            **cuda_graphs(1, 2, slots),
        )
        drafter = {"model": model, "method": "draft_model", "num_speculative_tokens": 2}
        if not scale.is_rehearsal:
            drafter["attention_backend"] = "TRITON_ATTN"
        speculating = engine(enforce_eager=True, speculative_config=drafter)
        # In a rehearsal every engine is eager, so this one would add nothing.
        compiled = None if scale.is_rehearsal else engine()
        _detect([list(range(scale.answer))])  # this compiles its kernels while the engines start

        check = partial(_check, scale)
        yield "eager", partial(check, plain, None)
        yield "async scheduling, preemption and CUDA graphs", partial(check, busy, _PREEMPTIONS)
        yield "speculation", partial(check, speculating, _ACCEPTED)
        if compiled:
            yield "torch.compile and vLLM's warm-up", partial(check, compiled, None)
