"""What a run without a GPU needs, and what keeps its figures from passing for a GPU's."""

import os
from typing import Any

from tests.paths import python_path

GPU = "none: this is a rehearsal in Triton's interpreter"


def environment() -> dict[str, str]:
    """Variables under which vLLM's CPU build takes runner V2, as a GPU does."""
    known = filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))
    return python_path(*known) | {
        "TRITON_INTERPRET": "1",
        "TORCHDYNAMO_DISABLE": "1",
        "OMP_NUM_THREADS": "1",
        "VLLM_USE_V2_MODEL_RUNNER": "1",
        "VLLM_CPU_OMP_THREADS_BIND": "nobind",
    }


def labelled(found: Any) -> Any:
    """The results, with a word before each measured number and each summary of such numbers."""
    if isinstance(found, float):
        return f"rehearsal: {found:.3g}"
    if not isinstance(found, dict):
        return found
    return {
        name: f"rehearsal: {each}" if name == "summary" else labelled(each)
        for name, each in found.items()
    }
