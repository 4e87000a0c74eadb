"""The factors of `expectation.entropy`, by Poisson regression on a context key's evidence."""

from collections.abc import Sequence

import numpy as np
import torch

from fitting import context, training
from fitting.examples import Example
from wepa_vllm.detection.expectation import entropy
from wepa_vllm.detection.text.candidates import Candidate
from wepa_vllm.detection.text.traits import Trait
from wepa_vllm.requests import FRESH_START

# How many factors there are of each sort
SIZES = {
    "traits": entropy.TRAITS,
    "traits_before": entropy.TRAITS,
    "octave_of_id": entropy.OCTAVES,
    "longest_repeat": 5,
    "view": entropy.VIEW_CLASSES,
}
_DECAY = 1e-4
_LEAST_NATS = 0.002
# The answers have too few loops, and too few characters of several tokens, to show these. A loop
# holds no choice, and the fragments of a word share one between them.
_LOOP_PENALTY = 3
_LOG_OF_A_FRAGMENT = -0.6  # and as much for the token after one
_FRAGMENT = Trait.FRAGMENT.bit_length() - 1


def _design(text: Candidate) -> np.ndarray:
    """[tokens, factors] which of them apply to each token."""
    traits = entropy.bits(text.traits)
    classes = {
        "octave_of_id": entropy.octaves(text.tokens),
        "longest_repeat": text.repeats.longest,
        "view": entropy.view_classes(text.view) if text.view else np.full(len(traits), -1),
    }
    one_hot = (each[:, None] == np.arange(SIZES[name]) for name, each in classes.items())
    return np.hstack([traits, np.roll(traits, 1, axis=0), *one_hot], dtype=np.float32)


@torch.no_grad()
def _found(student: context.Student, example: Example) -> torch.Tensor:
    return student(context.tokens([example]))[0]


def fit(student: context.Student, examples: Sequence[Example]) -> dict[str, list[float]]:
    """`examples` are untouched answers."""
    design = torch.tensor(np.vstack([_design(each.candidate)[FRESH_START:] for each in examples]))
    nats = torch.cat([_found(student, each)[FRESH_START:] for each in examples])
    logs = torch.zeros(design.shape[1], requires_grad=True)
    optimizer = torch.optim.LBFGS([logs], max_iter=200, line_search_fn="strong_wolfe")

    def loss() -> torch.Tensor:
        optimizer.zero_grad()
        # Some classes lose a little on average, which no positive factor could fit.
        target = nats + _LEAST_NATS
        log_means = design @ logs
        value = (log_means.exp() - target * log_means).mean() + _DECAY * logs.square().sum()
        value.backward()
        return value

    optimizer.step(loss)
    parts = logs.detach().split(list(SIZES.values()))
    factors = dict(zip(SIZES, parts, strict=True))
    factors["longest_repeat"][-1] -= _LOOP_PENALTY
    if not student.with_model:
        factors["traits"][_FRAGMENT] = factors["traits_before"][_FRAGMENT] = _LOG_OF_A_FRAGMENT
    return {name: training.rounded(each) for name, each in factors.items()}
