"""Batched generation from any transformers model, with the sampler left to the caller."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from tqdm import trange
from transformers import AttentionInterface, AutoConfig, AutoModelForCausalLM, AutoTokenizer
from transformers.cache_utils import Cache, DynamicLayer
from transformers.integrations.sdpa_attention import sdpa_attention_forward
from transformers.masking_utils import AttentionMaskInterface, sdpa_mask

from testbed.prompts import as_prompt
from wepa_vllm.detection.models.local import render

# (logits [rows, vocabulary], tokens generated so far [rows, position]) -> next tokens [rows]
Sampler = Callable[[torch.Tensor, torch.Tensor], torch.Tensor]


@dataclass(frozen=True)
class Sampling:
    temperature: float
    top_p: float = 1.0
    top_k: int = 2048  # the peers' code is too slow on a CPU to run over a whole vocabulary

    def kept(self, logits: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """Probabilities after the cuts and their token ids, both [rows, kept], highest first."""
        top, ids = logits.topk(min(self.top_k, logits.shape[1]))
        probs = (top / self.temperature).softmax(-1)
        if self.top_p < 1:
            probs[probs.cumsum(-1) - probs >= self.top_p] = 0
        width = int((probs > 0).sum(-1).max())
        return (probs / probs.sum(-1, keepdim=True))[:, :width], ids[:, :width]


CHAT = Sampling(temperature=0.7, top_p=0.9)
NEWS = Sampling(temperature=1.0)


class _RewindableLayer(DynamicLayer):
    """A KV cache that grows in place and can go back to the end of the prompt."""

    def __init__(self, capacity: int) -> None:
        super().__init__()
        self.capacity, self.length = capacity, 0

    def update(self, keys: torch.Tensor, values: torch.Tensor, *_: Any, **__: Any) -> Any:
        if not self.is_initialized:
            self.keys = keys.new_empty(*keys.shape[:2], self.capacity, keys.shape[3])
            self.values = values.new_empty(*values.shape[:2], self.capacity, values.shape[3])
            self.is_initialized = True
        start, self.length = self.length, self.length + keys.shape[2]
        self.keys[:, :, start : self.length] = keys
        self.values[:, :, start : self.length] = values
        return self.keys[:, :, : self.length], self.values[:, :, : self.length]

    def get_seq_length(self) -> int:
        return self.length


def _grouped_attention(module: Any, query: Any, key: Any, value: Any, mask: Any, **kw: Any) -> Any:
    """While decoding, fold grouped query heads into the length axis to spare copying the cache."""
    rows, heads, length, size = query.shape
    if length > 1:
        return sdpa_attention_forward(module, query, key, value, mask, **kw)
    output = torch.nn.functional.scaled_dot_product_attention(
        query.reshape(rows, key.shape[1], -1, size), key, value, mask, scale=kw.get("scaling")
    )
    return output.reshape(rows, 1, heads, -1), None


def pack_for_onednn(linear: torch.nn.Linear, dtype: torch.dtype) -> None:
    """Make the layer multiply in `dtype`, with its weight laid out for the CPU once and for all."""
    weight = torch.ops.mkldnn._reorder_linear_weight(linear.weight.detach().to(dtype), 128)
    bias = None if linear.bias is None else linear.bias.to(dtype)
    linear.forward = lambda inputs: torch.ops.mkldnn._linear_pointwise(
        inputs.to(dtype), weight, bias, "none", [], ""
    ).float()


def has_bfloat16() -> bool:
    """Whether this CPU multiplies in it natively."""
    return bool(torch.cpu._is_avx512_bf16_supported())


def _speed_up_on_cpu(network: Any, stored_as: torch.dtype) -> None:
    """A model that is stored in bfloat16 multiplies in it too, but for its output layer."""
    in_half = stored_as == torch.bfloat16 and has_bfloat16()
    for module in network.modules():
        if isinstance(module, torch.nn.Linear):
            is_inner = module is not network.get_output_embeddings()
            pack_for_onednn(module, torch.bfloat16 if in_half and is_inner else torch.float32)


def _ban_repeats(logits: torch.Tensor, history: torch.Tensor, size: int) -> None:
    """Mask each token that would complete an n-gram of `size` tokens for the second time."""
    if history.shape[1] < size:
        return
    earlier = history.unfold(1, size, 1)  # [rows, n-grams, size]
    continues = (earlier[:, :, :-1] == history[:, None, 1 - size :]).all(2)
    rows, ngrams = continues.nonzero().T
    logits[rows, earlier[rows, ngrams, -1]] = -torch.inf


class Model:
    def __init__(self, name: str) -> None:
        AttentionInterface.register("grouped", _grouped_attention)
        AttentionMaskInterface.register("grouped", sdpa_mask)
        on_gpu = torch.cuda.is_available()
        self.tokenizer = AutoTokenizer.from_pretrained(name)
        self.network = AutoModelForCausalLM.from_pretrained(
            name, attn_implementation="grouped", dtype="auto" if on_gpu else torch.float32
        ).to("cuda" if on_gpu else "cpu")
        self.network.eval().requires_grad_(False)
        self.vocabulary = self.network.config.get_text_config().vocab_size
        if not on_gpu and torch.backends.mkldnn.is_available():
            _speed_up_on_cpu(self.network, AutoConfig.from_pretrained(name).dtype)
        self._prefilled: tuple[Any, Cache, torch.Tensor] | None = None

    def contexts(self, prompts: Sequence[Any]) -> list[list[int]]:
        return [render(self.tokenizer, as_prompt(prompt)) for prompt in prompts]

    @torch.inference_mode()
    def generate(
        self, prompts: Sequence[Sequence[int]], length: int, sampler: Sampler, label: str = ""
    ) -> tuple[list[list[int]], list[list[float]]]:
        """Exactly `length` tokens a prompt (special tokens are masked), and their logprobs."""
        width = max(map(len, prompts))
        device = self.network.device
        ids = torch.tensor([[0] * (width - len(p)) + list(p) for p in prompts], device=device)
        mask = torch.tensor(
            [[0] * (width - len(p)) + [1] * (len(p) + length) for p in prompts], device=device
        )
        positions = (mask.cumsum(-1) - 1).clamp(min=0)

        def forward(inputs: torch.Tensor, cache: Cache, end: int) -> torch.Tensor:
            return self.network(
                inputs,
                attention_mask=mask[:, :end],
                position_ids=positions[:, end - inputs.shape[1] : end],
                past_key_values=cache,
                logits_to_keep=1,
            ).logits[:, -1]

        # Schemes are compared on the same prompts, so the last prefill is kept.
        if self._prefilled is None or self._prefilled[0] != (prompts, length):
            self._prefilled = None
            depth = self.network.config.get_text_config().num_hidden_layers
            cache = Cache(layers=[_RewindableLayer(width + length) for _ in range(depth)])
            self._prefilled = (prompts, length), cache, forward(ids, cache, width)
        _, cache, logits = self._prefilled
        for layer in cache.layers:
            layer.length = width

        tokens = torch.zeros(len(prompts), length, dtype=torch.long)
        logprobs = torch.zeros(len(prompts), length)
        for position in trange(length, desc=label, leave=False, mininterval=5):
            if position:
                logits = forward(tokens[:, position - 1, None].to(device), cache, width + position)
            row = logits.float().cpu().clone()
            row[:, self.tokenizer.all_special_ids] = -torch.inf
            if banned_size := self.network.generation_config.no_repeat_ngram_size:
                _ban_repeats(row, tokens[:, :position], banned_size)
            model_logprobs = row.log_softmax(-1)
            tokens[:, position] = sampler(row, tokens[:, :position])
            logprobs[:, position] = model_logprobs.gather(1, tokens[:, position, None])[:, 0]
        return tokens.tolist(), logprobs.tolist()
