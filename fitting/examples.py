"""Texts to fit on: sampled at several temperatures, edited, and labelled with the truth.

No key is involved. Under the watermark a token drawn with probability p has noise
Beta(1/p, 1), so plain samples with their p say all there is to say.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from difflib import SequenceMatcher
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from tqdm import tqdm

from benchmarks.evaluation.edits import edit
from benchmarks.evaluation.model import CHAT, NEWS, Model, Sampling
from benchmarks.evaluation.store import Store, as_chat
from wepa_vllm.detection.model.local import LocalModel
from wepa_vllm.detection.model.view import ModelView, context_ids

# (sampling, as a chat, share of the prompts, tokens)
_GROUPS = [
    (CHAT, True, 0.36, 176),
    (Sampling(0.5, 0.95), True, 0.10, 96),
    (Sampling(0.8), True, 0.12, 96),
    (Sampling(1.0, 0.95), True, 0.10, 80),
    (NEWS, False, 0.32, 80),
]


@dataclass(frozen=True)
class Example:
    tokens: NDArray[np.int64]
    probs: NDArray[np.float64]  # [tokens] sampling probability; 1 for a token that an edit made
    advances: NDArray[np.int64]  # [tokens] generated tokens passed since the last; 0 if inserted
    temperature: float
    edit_rate: float
    view: ModelView | None


def sample_answers(model: Model, store: Store, prompts: list[str]) -> list[dict[str, Any]]:
    answers: list[dict[str, Any]] = []
    for sampling, chat, share, length in _GROUPS:
        group = prompts[len(answers) :][: round(share * len(prompts))]
        group = [as_chat(prompt) if chat else prompt for prompt in group]
        answers += store.get(
            "fit",
            (sampling, group, length),
            lambda g=group, s=sampling, n=length: _sample(model, g, s, n),
        )
    return answers


def _sample(model: Model, prompts: list[Any], sampling: Sampling, length: int) -> list[Any]:
    generator = torch.Generator().manual_seed(0)
    drawn = []

    def sampler(logits: torch.Tensor, _: torch.Tensor) -> torch.Tensor:
        probs, ids = sampling.kept(logits)
        choice = probs.multinomial(1, generator=generator)
        drawn.append(probs.gather(1, choice))
        return ids.gather(1, choice)[:, 0]

    contexts = [context_ids(model.tokenizer, prompt) for prompt in prompts]
    tokens, _ = model.generate(contexts, length, sampler, "fit")
    return [
        {"prompt": prompt, "tokens": row, "probs": probs, "temperature": sampling.temperature}
        for prompt, row, probs in zip(prompts, tokens, torch.cat(drawn, 1).tolist(), strict=True)
    ]


def _advances(origins: NDArray[np.int64]) -> NDArray[np.int64]:
    """Explain each gap between two surviving tokens with as many substitutions as fit."""
    advances = np.ones(len(origins), np.int64)
    kept = np.flatnonzero(origins >= 0)
    for left, right in pairwise(kept):
        surplus = (right - left) - (origins[right] - origins[left])
        if surplus > 0:
            advances[right - surplus : right] = 0
        else:
            advances[right] -= surplus
    return advances


def examples(
    model: Model, store: Store, answers: list[dict[str, Any]], copies: int, with_model: bool
) -> Iterator[Example]:
    """Each answer `copies` times: every other copy edited, all decoded and tokenized again."""
    tokenizer, reader = model.tokenizer, LocalModel(model.network)
    natural = [token for answer in answers for token in answer["tokens"]]
    for copy in range(copies):
        for number, answer in enumerate(tqdm(answers, "examples", leave=False, mininterval=5)):
            rng = np.random.default_rng([copy, number])
            hot = answer["temperature"] >= 1
            rate = copy % 2 * rng.choice([0.1, 0.3, 0.4, 0.5] if hot else [0.05, 0.1, 0.15, 0.3])
            # Half of the new tokens look like language, as a person's edits do.
            pool = natural if rng.random() < 0.5 else range(model.vocabulary)
            edited, sources = edit(answer["tokens"], rate, pool, rng)
            text = tokenizer.decode(edited, skip_special_tokens=True)
            tokens = tokenizer.encode(text, add_special_tokens=False)
            origins = np.full(len(tokens), -1)
            for old, new, size in SequenceMatcher(
                None, edited, tokens, False
            ).get_matching_blocks():
                origins[new : new + size] = sources[old : old + size]

            view = None
            if with_model:
                prompt = answer["prompt"] if rng.random() < 0.35 else None
                logprobs = store.get(
                    "view",
                    (tokens, prompt),
                    lambda t=tokens, p=prompt: reader.view(t, p).logprobs.tolist(),
                )
                view = ModelView(np.array(logprobs, np.float32), prompt is not None)
            probs = np.where(origins >= 0, np.array(answer["probs"])[origins], 1.0)
            yield Example(
                np.array(tokens), probs, _advances(origins), answer["temperature"], rate, view
            )
