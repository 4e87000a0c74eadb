"""Fetch the model of the demo and the tests from Hugging Face: python -m scripts.demo_model DIR

It is saved in float32, since many CPUs are slow in bfloat16. The tokenizer's files are copied as
they are, since transformers would save a rebuilt one that splits text in other places.
"""

import shutil
import sys
from pathlib import Path

from huggingface_hub import hf_hub_download
from transformers import AutoModelForCausalLM

NAME = "HuggingFaceTB/SmolLM2-135M-Instruct"
# The Makefile takes the last for the sign that all is there.
_TOKENIZER = (
    "tokenizer.json",
    "tokenizer_config.json",
    "special_tokens_map.json",
    "vocab.json",
    "merges.txt",
)

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    AutoModelForCausalLM.from_pretrained(NAME, dtype="float32").save_pretrained(folder)
    for name in _TOKENIZER:
        shutil.copyfile(hf_hub_download(NAME, name), folder / name)
