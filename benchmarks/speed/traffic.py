"""Bytes that the Triton sampling kernels load and store, counted in the interpreter.

TRITON_INTERPRET=1 python -m benchmarks.speed.traffic MODEL < TEXT
"""

import json
import sys
from typing import Any
from unittest.mock import patch

from triton.runtime.interpreter import InterpreterBuilder

from benchmarks.speed.sampling import CUTS, ours, real_logits

ROWS, VOCABULARY = 4, 49_152


def measure(model: str, text: str) -> dict[str, float]:
    """As a multiple of one read and one write of the logits."""
    logits = real_logits(model, text, VOCABULARY)[-ROWS:]
    moved = 0

    def counted(name: str, mask_at: int) -> Any:
        original = getattr(InterpreterBuilder, name)

        def count(self: Any, pointers: Any, *args: Any, **kwargs: Any) -> Any:
            nonlocal moved
            moved += (
                int(args[mask_at].data.sum()) * pointers.get_element_ty().primitive_bitwidth // 8
            )
            return original(self, pointers, *args, **kwargs)

        return patch.object(InterpreterBuilder, name, count)

    results = {}
    with counted("create_masked_load", 0), counted("create_masked_store", 1):
        for name, cuts in CUTS.items():
            moved = 0
            ours(cuts, ROWS, interpreted=True)(logits.clone())
            results[name] = moved / (2 * 4 * logits.numel())
    return results


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1], sys.stdin.read())))
