"""The docs' examples. `sh` and `python` blocks run as they stand; `console` and `py` blocks, which
install things or start engines, are covered by the install and engine tests."""

import re
import sys

from tests.paths import ROOT

PAGES = [*sorted(ROOT.glob("*.md"), reverse=True), *sorted((ROOT / "docs").glob("*.md"))]
MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"


def commands(url, model):
    for page in PAGES:
        for language, code in re.findall(
            r"^```(sh|python)\n(.*?)^```", page.read_text(), re.S | re.M
        ):
            code = code.replace("http://localhost:8000", url)
            # The test server goes by the model's hub name; files come from its local folder.
            code = re.sub(f'(?<!model="){MODEL}', str(model), code)
            yield [sys.executable, "-c", code] if language == "python" else ["bash", "-ec", code]


def _user(content):
    return {"role": "user", "content": content}


_CALL = {"id": "c1", "type": "function", "function": {"name": "time", "arguments": "{}"}}
_TOOL = {"type": "function", "function": {"name": "time", "parameters": {"type": "object"}}}
# Prompts as OpenAI's clients send them, with the fields that go beside them.
PROMPTS = [
    {"prompt": [_user([{"type": "text", "text": "Hi"}, {"type": "text", "text": "there"}])]},
    {
        "prompt": [
            _user("Hi"),
            {"role": "assistant", "content": "Hello", "refusal": None, "tool_calls": []},
            _user("More"),
        ],
        "chat_template_kwargs": {"mood": "calm"},
    },
    {
        "prompt": [
            _user("Time?"),
            {"role": "assistant", "content": None, "tool_calls": [_CALL]},
            {"role": "tool", "tool_call_id": "c1", "content": "noon"},
        ],
        "tools": [_TOOL],
    },
    {
        "prompt": [_user("Hi"), {"role": "assistant", "content": "Well, as I"}],
        "continue_final_message": True,
    },
]
