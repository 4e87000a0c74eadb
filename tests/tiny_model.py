"""A random two-layer Llama with its own small tokenizer: quick to start, and of high entropy."""

import json
from pathlib import Path

VOCABULARY = 512
PROSE = (Path(__file__).parents[1] / "LICENSE").read_text()


def build(folder, seed=0, tags=(), family="llama"):
    """`tags` become the last tokens of the vocabulary."""
    import torch
    from tokenizers import ByteLevelBPETokenizer
    from transformers import AutoConfig, AutoModelForCausalLM, PreTrainedTokenizerFast

    bpe = ByteLevelBPETokenizer()
    bpe.train_from_iterator(
        [PROSE], VOCABULARY - len(tags), special_tokens=["<end>"], show_progress=False
    )
    bpe.add_tokens(list(tags))
    tokenizer = PreTrainedTokenizerFast(tokenizer_object=bpe._tokenizer, eos_token="<end>")
    tokenizer.chat_template = "{% for m in messages %}{{ m.content }}<end>{% endfor %}"
    tokenizer.save_pretrained(folder)

    torch.manual_seed(0)
    config = AutoConfig.for_model(
        family,
        vocab_size=VOCABULARY,
        hidden_size=128,
        intermediate_size=128,
        num_hidden_layers=2,
        num_attention_heads=2,
        num_key_value_heads=2,
        head_dim=64,
        max_position_embeddings=512,
        initializer_range=0.08,
        bos_token_id=0,
        eos_token_id=0,
    )
    model = AutoModelForCausalLM.from_config(config)
    if seed:  # a draft model: close to the target, and not the same
        torch.manual_seed(seed)
        model.lm_head.weight.data += 0.01 * torch.randn_like(model.lm_head.weight)
    model.save_pretrained(folder)
    return folder


def build_adapter(folder):
    """A LoRA adapter for that model, strong enough to change what it expects."""
    import torch
    from safetensors.torch import save_file

    torch.manual_seed(1)
    layers = {f"model.layers.{n}.self_attn.o_proj": 128 for n in range(2)} | {"lm_head": VOCABULARY}
    weights = {}
    for layer, outputs in layers.items():
        weights[f"base_model.model.{layer}.lora_A.weight"] = 0.15 * torch.randn(8, 128)
        weights[f"base_model.model.{layer}.lora_B.weight"] = 0.5 * torch.randn(outputs, 8)
    folder.mkdir()
    save_file(weights, folder / "adapter_model.safetensors")
    config = {"peft_type": "LORA", "r": 8, "lora_alpha": 8, "target_modules": ["o_proj", "lm_head"]}
    (folder / "adapter_config.json").write_text(json.dumps(config))
    return folder
