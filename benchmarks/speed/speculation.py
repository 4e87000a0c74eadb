"""How often draft tokens are accepted, with and without the mark.

Runner V2 in Triton's interpreter is too slow for a real model, so this uses the tests' tiny one,
cooled until it is about as predictable as chat text.
"""

import tempfile
from pathlib import Path
from typing import Any

from tests import tiny_model
from tests.engine.offline import SMALL, V2_OLDEST, drive
from wepa_serve.measuring.intervals import share
from wepa_vllm import Key

_DRAFTED, _ACCEPTED = "vllm:spec_decode_num_draft_tokens", "vllm:spec_decode_num_accepted_tokens"


def measure() -> dict[str, Any]:
    def batch(marked: bool) -> list[Any]:
        settings = {"max_tokens": 48, "temperature": 0.15, "ignore_eos": True}
        return [([5 + n], settings | {"seed": n, "extra_args": {"wepa": marked}}) for n in range(8)]

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        Key(bytes(32)).save(folder / "key")
        target, draft = (tiny_model.build(folder / str(seed), seed) for seed in (0, 1))
        drafting = {"model": draft, "method": "draft_model", "num_speculative_tokens": 1}
        plan = {
            method: {
                "env": {"WEPA_KEY_FILE": folder / "key"},
                "engine": SMALL
                | {
                    "model": target,
                    "speculative_config": drafting | {"draft_sample_method": method},
                },
                "batches": {"unmarked": batch(False), "marked": batch(True)},
            }
            for method in ("greedy", "probabilistic")
        }
        ran = drive(V2_OLDEST, plan, folder)

    results: dict[str, Any] = {}
    for method, result in ran.items():
        drafted = accepted = 0
        for kind, totals in result["metrics"].items():
            hits = [n < totals[_ACCEPTED] - accepted for n in range(totals[_DRAFTED] - drafted)]
            results.setdefault(f"{method} drafts", {})[kind] = share(hits)
            drafted, accepted = totals[_DRAFTED], totals[_ACCEPTED]
    return results
