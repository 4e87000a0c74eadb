"""Running a transformers model on sequences of unequal lengths, with no padding.

A sequence leaves the batch when it ends, and starts from what it shares with an earlier prompt. On
a CPU that saves more than half of the work on answers that end by themselves.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch.nn.functional import scaled_dot_product_attention
from transformers import AttentionInterface, AutoModelForCausalLM

from testbed import attention, fixed_point
from testbed.model import Sampler, has_bfloat16, pack_for_onednn
from wepa_vllm.detection.common.control import Checkpoint
from wepa_vllm.detection.common.view import ModelView
from wepa_vllm.detection.models.local import view_of
from wepa_vllm.detection.models.protocol import Pass

_ROWS = 48
_KEPT_PROMPTS = 8
_QUANTISED_TOGETHER = 32


@dataclass
class _Sequence:
    capacity: int
    ids: list[int] = field(default_factory=list)  # those that the model has read
    # For each layer, the keys and the values: [2, heads, capacity, size]
    cache: dict[int, torch.Tensor] = field(default_factory=dict)

    def start_from(self, other: "_Sequence", length: int) -> None:
        self.ids = other.ids[:length]
        for layer, theirs in other.cache.items():
            self.cache[layer] = theirs.new_empty(2, theirs.shape[1], self.capacity, theirs.shape[3])
            self.cache[layer][:, :, :length] = theirs[:, :, :length]

    def attend(self, layer: int, query: Any, new: Any, scale: float | None) -> torch.Tensor:
        """`query` is [heads, tokens, size], and `new` holds those tokens' keys and values."""
        if layer not in self.cache:
            shape = 2, new.shape[1], self.capacity, new.shape[3]
            self.cache[layer] = torch.empty(shape, dtype=torch.bfloat16)
        start = len(self.ids)
        end = start + query.shape[1]
        self.cache[layer][:, :, start:end] = new
        if query.shape[1:] == (1, attention.HEAD_SIZE):
            return attention.of_one_token(query[:, 0], self.cache[layer], end, scale)[None, :, None]
        keys, values = self.cache[layer][:, None, :, :end].float()
        mask = torch.arange(end) <= torch.arange(start, end)[:, None]
        return scaled_dot_product_attention(
            query[None], keys, values, mask, scale=scale, enable_gqa=True
        )


def _shared(one: Sequence[int], other: Sequence[int]) -> int:
    """How many ids the two begin with alike."""
    differences = (n for n, (a, b) in enumerate(zip(one, other, strict=False)) if a != b)
    return next(differences, min(len(one), len(other)))


def _attention(module: Any, query: Any, key: Any, value: Any, _: Any, **more: Any) -> Any:
    sequences, lengths = more["batch"]
    queries = query[0].split(lengths, dim=1)
    news = torch.cat([key, value]).split(lengths, dim=2)
    outputs = [
        sequence.attend(module.layer_idx, its_query, new, more.get("scaling"))
        for sequence, its_query, new in zip(sequences, queries, news, strict=True)
    ]
    return torch.cat(outputs, dim=2).transpose(1, 2), None


@dataclass(eq=False)
class Request:
    prompt: list[int]
    sampler: Sampler
    max_tokens: int
    tokens: list[int] = field(default_factory=list)  # the answer, less the token that ended it

    def draw(self, logits: torch.Tensor) -> int:
        history = torch.tensor([self.tokens], dtype=torch.long)
        return int(self.sampler(logits[None].clone(), history))


def _rounded(weights: torch.Tensor, bits: int) -> torch.Tensor:
    """Each group of weights rounded to so many bits, between its least and its greatest."""
    groups = weights.float().view(-1, _QUANTISED_TOGETHER)
    least, greatest = groups.aminmax(dim=1, keepdim=True)
    step = (greatest - least).clamp_min(1e-12) / (2**bits - 1)
    return (least + ((groups - least) / step).round() * step).view_as(weights)


def _speed_up(linear: torch.nn.Linear) -> None:
    """Have the layer multiply in 16 bits, as a server does, in the way that this CPU is best at."""
    if has_bfloat16():
        pack_for_onednn(linear, torch.bfloat16)
        linear.weight = torch.nn.Parameter(torch.empty(0), requires_grad=False)
    elif fixed_point.fits(linear):
        fixed_point.convert(linear)


class BatchedModel:
    def __init__(self, name: str, weight_bits: int | None = None) -> None:
        """`weight_bits` makes it a quantised copy of the model."""
        AttentionInterface.register("ragged", _attention)
        network = AutoModelForCausalLM.from_pretrained(name, attn_implementation="ragged")
        for module in network.modules():
            if isinstance(module, torch.nn.Linear):
                if weight_bits and module is not network.get_output_embeddings():
                    module.weight.data = _rounded(module.weight.data, weight_bits)
                _speed_up(module)
        self._network = network.float().eval()
        ends = network.generation_config.eos_token_id
        self._ends = {ends} if isinstance(ends, int) else set(ends)
        self._prompts = deque[_Sequence](maxlen=_KEPT_PROMPTS)

    @torch.inference_mode()
    def _read(self, sequences: list[_Sequence], news: list[list[int]], kept: Any) -> torch.Tensor:
        """Have each sequence read its new ids. Gives the logits at the places in `kept`."""
        pairs = list(zip(sequences, news, strict=True))
        positions = [len(each.ids) + n for each, new in pairs for n in range(len(new))]
        output = self._network(
            torch.tensor([[token for new in news for token in new]]),
            position_ids=torch.tensor([positions]),
            use_cache=False,
            logits_to_keep=kept,
            batch=(sequences, list(map(len, news))),
        )
        for sequence, new in pairs:
            sequence.ids += new
        return output.logits[0]

    @torch.inference_mode()
    def _begin(self, prompt: Sequence[int], capacity: int) -> _Sequence:
        """A sequence that has read all of `prompt`."""
        known = _Sequence(len(prompt))
        if self._prompts:
            shared = [_shared(each.ids, prompt) for each in self._prompts]
            known.start_from(self._prompts[shared.index(max(shared))], max(shared))
        if len(known.ids) < len(prompt):
            self._read([known], [list(prompt[len(known.ids) :])], 1)
            self._prompts.append(known)
        sequence = _Sequence(capacity)
        sequence.start_from(known, len(prompt))
        return sequence

    def logits(self, wanted: Pass) -> torch.Tensor:
        """[scored, vocabulary] before each of the pass's scored tokens."""
        start = len(wanted.ids) - wanted.scored - 1
        sequence = self._begin(wanted.ids[:start], len(wanted.ids))
        return self._read([sequence], [wanted.ids[start:-1]], wanted.scored)

    def score(self, passes: Sequence[Pass], checkpoint: Checkpoint) -> Iterator[ModelView]:
        """As `LanguageModel.score`."""
        return (view_of(self.logits(each), each.ids[-each.scored :]) for each in passes)

    def answer(self, requests: Iterable[Request]) -> Iterator[Request]:
        """Fill in each request's `tokens`, and give it back when it has ended."""
        waiting = iter(requests)
        running: list[tuple[Request, _Sequence]] = []
        while True:
            while len(running) < _ROWS and (request := next(waiting, None)):
                capacity = len(request.prompt) + request.max_tokens
                running.append((request, self._begin(request.prompt[:-1], capacity)))
            if not running:
                return
            lasts = [(request.tokens or request.prompt)[-1:] for request, _ in running]
            logits = self._read([sequence for _, sequence in running], lasts, len(running))
            going_on = []
            for (request, sequence), row in zip(running, logits, strict=True):
                token = request.draw(row)
                if token not in self._ends:
                    request.tokens.append(token)
                if token in self._ends or len(request.tokens) == request.max_tokens:
                    yield request
                else:
                    going_on.append((request, sequence))
            running = going_on
