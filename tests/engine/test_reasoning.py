"""The tokens that end reasoning."""

import json
import os
import subprocess
import sys
from pathlib import Path

import mistral_common
import pytest
from mistral_common.tokens.tokenizers.tekken import Tekkenizer
from transformers import AutoTokenizer
from vllm import EngineArgs
from vllm.config import ReasoningConfig, StructuredOutputsConfig
from vllm.tokenizers.mistral import MistralTokenizer

from tests.engine.offline import HERE, V1_OLDEST, V2_NEWEST, environment
from wepa_kernels.reference.contexts import answer_begin
from wepa_vllm.engine import reasoning


@pytest.mark.parametrize("runner", [V1_OLDEST, V2_NEWEST], ids=str)
def test_every_parser_that_vllm_has_gets_an_end(runner, demo_model):
    command = [sys.executable, HERE / "parsers.py", demo_model]
    output = subprocess.check_output(command, env=os.environ | environment(runner), text=True)
    ends = json.loads(output.splitlines()[-1])
    assert len(ends) > 30
    assert [name for name, found in ends.items() if not found] == []
    assert ends["openai_gptoss"] == ["<|channel|>final<|message|>"]
    assert ends["deepseek_v3"] == ends["qwen3"] == ["</think>"]


@pytest.mark.parametrize(
    ("parser", "thought"),
    [
        ("granite", "It is four. Here is my response:"),
        ("granite", "It is four.\n\nHere's my response:"),
        ("olmo3", "It is four. </think>"),
        ("olmo3", "It is four.</think>"),
        ("hunyuan_a13b", "It is four.\n</think>\n<answer>"),
    ],
)
def test_an_end_in_plain_text_is_found_whatever_stands_around_it(parser, thought, demo_model):
    tokenizer = AutoTokenizer.from_pretrained(demo_model)
    output = tokenizer.encode(f"{thought}\n\nFour it is.")
    begin = answer_begin(output, reasoning.markers(parser, "", tokenizer))
    assert tokenizer.decode(output[begin:]).strip() == "Four it is."


def test_mistrals_end_is_its_control_token(tmp_path):
    tekken = json.loads(
        (Path(mistral_common.__file__).parent / "data/tekken_240911.json").read_text()
    )
    specials = [dict(each) for each in Tekkenizer.DEPRECATED_SPECIAL_TOKENS]
    specials.append({"rank": len(specials), "token_str": "[/THINK]", "is_control": True})
    (tmp_path / "tekken.json").write_text(json.dumps(tekken | {"special_tokens": specials}))
    tokenizer = MistralTokenizer.from_pretrained(tmp_path)
    assert len(tokenizer.encode("[/THINK]", add_special_tokens=False)) > 1
    assert reasoning.markers("mistral", "", tokenizer)[0] == [len(specials) - 1]


def configured(model, **settings):
    config = EngineArgs(model=str(model), **settings).create_engine_config()
    reasoning.announce(config)
    return reasoning.announced(config)


def test_a_parser_with_no_end_is_warned_of_and_a_setting_mends_it(tiny_model, monkeypatch):
    warnings = []
    monkeypatch.setattr(reasoning.logger, "warning", warnings.append)
    assert (configured(tiny_model), warnings) == ([], [])
    assert configured(
        tiny_model, structured_outputs_config=StructuredOutputsConfig(reasoning_parser="granite")
    )

    monkeypatch.delitem(reasoning._ENDS, "granite")  # as a parser from a plugin
    assert configured(tiny_model, reasoning_parser="granite") == []
    assert "--reasoning-config" in warnings.pop()
    given = ReasoningConfig(reasoning_start_str="<", reasoning_end_str="HHI")
    assert configured(tiny_model, reasoning_parser="granite", reasoning_config=given) == [
        [40, 40, 41]
    ]
    assert not warnings
