"""Stand-ins for large models, which are far surer of their next token than a small one.

A stand-in is a small model whose logits are multiplied by a factor. It would loop, so its
generation settings forbid any 6-gram to repeat. The detector's view knows nothing of that ban.
It is stored in bfloat16, as served models are.
"""

import tempfile
from pathlib import Path

from transformers import AutoModelForCausalLM, AutoTokenizer

FACTORS = (1.4, 2.0)
_BANNED_NGRAM = 6


def stand_in(model: str, factor: float, cache: Path) -> str:
    """The folder of a stand-in for a Llama-like `model`, made first if it is not in `cache`."""
    folder = cache / "stand-ins" / f"{Path(model).name}-x{factor:g}"
    if not folder.exists():
        network = AutoModelForCausalLM.from_pretrained(model)
        network.model.norm.weight.data *= factor
        network.generation_config.no_repeat_ngram_size = _BANNED_NGRAM
        folder.parent.mkdir(parents=True, exist_ok=True)
        staging = Path(tempfile.mkdtemp(dir=folder.parent))
        network.bfloat16().save_pretrained(staging)
        AutoTokenizer.from_pretrained(model).save_pretrained(staging)
        staging.rename(folder)
    return str(folder)
