"""Fetch the model of the demo and the tests from Hugging Face: python -m scripts.demo_model DIR

It is saved in float32, since many CPUs are slow in bfloat16.
"""

import sys
from pathlib import Path

from transformers import AutoModelForCausalLM, AutoTokenizer

from scripts.model_folders import save

NAME = "HuggingFaceTB/SmolLM2-135M-Instruct"

if __name__ == "__main__":
    model = AutoModelForCausalLM.from_pretrained(NAME, dtype="float32")
    save(model, AutoTokenizer.from_pretrained(NAME), Path(sys.argv[1]))
