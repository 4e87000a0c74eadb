"""Goes through all of vLLM's reasoning parsers, in a process of its own: parsers.py MODEL

Prints the text of our markers for each.
"""

import json
import re
import sys
from pathlib import Path

import vllm
from transformers import AutoTokenizer
from vllm.reasoning import ReasoningParserManager

from wepa_vllm.engine import reasoning

TAG = re.compile(r"<[/|]?[\w:]+[|]?\w*[|]?>|\[/?[A-Z_]{4,}\]")
TEMPLATE = {
    "start_anchor": "<|im_start|>assistant\n",
    "fields": {"thinking": {"open": "<think>", "close": "</think>"}, "content": {}},
}


def with_all_tags(model):
    """A real tokenizer, with a control token for each tag that any parser's source names."""
    root = Path(vllm.__file__).parent
    sources = (*root.glob("reasoning/*.py"), *root.glob("parser/**/*.py"))
    tokenizer = AutoTokenizer.from_pretrained(model, response_template=TEMPLATE)
    tokenizer.add_tokens(sorted({tag for path in sources for tag in TAG.findall(path.read_text())}))
    tokenizer.add_tokens(["<|message_user|>", "<|message_model|>", "<|message_system|>"])
    return tokenizer


if __name__ == "__main__":
    tokenizer = with_all_tags(sys.argv[1])
    found = {}
    for name in ReasoningParserManager.list_registered():
        found[name] = [tokenizer.decode(each) for each in reasoning.markers(name, "", tokenizer)]
    print(json.dumps(found))
