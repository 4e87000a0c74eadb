"""Fit the likelihood test's weights: python -m fitting --model MODEL --chat PROMPTS.jsonl

Two small networks, one with a model's view and one without, give each token its mixture and its
edit chances under each regime. They maximise the expected evidence on marked text. Whatever they
learn, p-values stay valid; only the power changes.
"""

import argparse
import json
from pathlib import Path

import numpy as np
import torch

from benchmarks.evaluation.model import Model
from benchmarks.evaluation.store import Store, read_texts, split_prompts
from fitting.examples import Example, examples, sample_answers
from wepa_kernels.layout import ALL_BITS, REGIMES
from wepa_vllm.detection import prior
from wepa_vllm.detection.features import features

HIDDEN = 40
STEPS = 1500
_GRID = np.geomspace(1e-5, 1, 400)  # probabilities, to look up the distribution of a token's level


def regimes(example: Example) -> list[float]:
    """How much each regime of `prior` learns from this example."""
    cool, rate = example.temperature < 1, example.edit_rate
    return [
        cool and rate == 0,
        cool and 0 < rate <= 0.15,
        not cool and rate <= 0.1,
        (rate >= 0.3) * (0.3 if cool else 1.0),
    ]


def train(data: list[Example]) -> list[list[float]]:
    torch.manual_seed(0)
    inputs = torch.tensor(np.concatenate([features(e.tokens, e.view) for e in data]))
    cells = torch.tensor(np.searchsorted(_GRID, np.concatenate([e.probs for e in data]) * 0.9999))
    advances = torch.tensor(np.concatenate([e.advances for e in data])).clamp(0, prior.ADVANCES - 1)
    shares = torch.tensor([regimes(e) for e in data for _ in e.tokens], dtype=torch.float32)
    shares /= shares.mean(0)
    truth = torch.tensor(prior.level_chances(_GRID, ALL_BITS), dtype=torch.float32)
    ratios = torch.tensor(prior.level_ratios(ALL_BITS))

    outputs = (len(prior.PROBABILITIES) + prior.ADVANCES) * REGIMES
    first, second = torch.nn.Linear(inputs.shape[1], HIDDEN), torch.nn.Linear(HIDDEN, outputs)
    groups = [
        {"params": [first.weight, second.weight], "weight_decay": 0.1},
        {"params": [first.bias, second.bias], "weight_decay": 0.0},
    ]
    optimizer = torch.optim.AdamW(groups)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.02, total_steps=STEPS)
    for step in range(STEPS):
        batch = torch.randint(len(inputs), (512,))
        logits = second(first(inputs[batch]).tanh()).view(len(batch), -1, REGIMES)
        mixtures = logits[:, : -prior.ADVANCES].softmax(1).transpose(1, 2)
        gain = ((mixtures @ ratios.T + 1e-9).log() * truth[cells[batch], None]).sum(2)
        gain += logits[:, -prior.ADVANCES :].log_softmax(1)[range(len(batch)), advances[batch]]
        gain = (gain * shares[batch]).mean(0)
        optimizer.zero_grad()
        (-gain.sum()).backward()
        optimizer.step()
        schedule.step()
        if step % 500 == 499:
            print("nats a token, by regime:", gain.detach().numpy().round(2))
    layers = first.weight.T, first.bias, second.weight.T, second.bias
    return [layer.detach().double().round(decimals=3).tolist() for layer in layers]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default=".cache/demo-model")
    parser.add_argument("--chat", type=Path, required=True, help="JSON Lines with a `text` field")
    parser.add_argument("--cache", type=Path, default=Path(".cache/evaluation"))
    parser.add_argument("--out", type=Path, default=Path(prior.__file__).with_name("weights.json"))
    args = parser.parse_args()

    model, store = Model(args.model), Store(args.cache, args.model)
    answers = sample_answers(model, store, split_prompts(read_texts(args.chat))[1])
    weights = {
        "text": train(list(examples(model, store, answers, copies=12, with_model=False))),
        "model": train(list(examples(model, store, answers, copies=2, with_model=True))),
    }
    args.out.write_text(json.dumps(weights, separators=(",", ":")) + "\n")


if __name__ == "__main__":
    main()
