"""A random two-layer Llama with its own small tokenizer: quick to start, and of high entropy."""

from pathlib import Path

VOCABULARY = 512
PROSE = (Path(__file__).parents[1] / "LICENSE").read_text()


def build(folder, seed=0):
    import torch
    from tokenizers import ByteLevelBPETokenizer
    from transformers import LlamaConfig, LlamaForCausalLM, PreTrainedTokenizerFast

    bpe = ByteLevelBPETokenizer()
    bpe.train_from_iterator([PROSE], VOCABULARY, special_tokens=["<end>"], show_progress=False)
    tokenizer = PreTrainedTokenizerFast(tokenizer_object=bpe._tokenizer, eos_token="<end>")
    tokenizer.chat_template = "{% for m in messages %}{{ m.content }}<end>{% endfor %}"
    tokenizer.save_pretrained(folder)

    torch.manual_seed(0)
    config = LlamaConfig(
        vocab_size=VOCABULARY,
        hidden_size=128,
        intermediate_size=128,
        num_hidden_layers=2,
        num_attention_heads=2,
        max_position_embeddings=512,
        initializer_range=0.08,
        bos_token_id=0,
        eos_token_id=0,
    )
    model = LlamaForCausalLM(config)
    if seed:  # a draft model: close to the target, and not the same
        torch.manual_seed(seed)
        model.lm_head.weight.data += 0.01 * torch.randn_like(model.lm_head.weight)
    model.save_pretrained(folder)
    return folder
