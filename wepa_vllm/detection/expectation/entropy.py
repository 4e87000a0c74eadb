"""How much evidence each token would give if a common chat model had drawn it. No key enters here.

This is a rough and quick stand-in for the networks: each token falls into a few classes, and each
class has a factor. `python -m fitting` writes them to entropy.json.
"""

import json
from functools import cache
from importlib.resources import files

import numpy as np

from wepa_kernels.layout import F32, I64
from wepa_vllm.detection.common.view import ModelView
from wepa_vllm.detection.expectation.rivals import finite_logprobs
from wepa_vllm.detection.text.candidates import Candidate
from wepa_vllm.detection.text.traits import Trait

_RAREST = 2**15  # ids from here on count alike
_BEST_PROBS = np.array([0.2, 0.4, 0.6, 0.8, 0.95])  # edges of classes: the favourite's probability,
_BEHIND_BEST = np.array([1e-4, 0.5, 1, 2, 4, 7])  # and the nats by which the token lay behind it
# Each of an answer's traits has a factor, and so has each of the token's before it.
TRAITS = len(Trait)
OCTAVES = _RAREST.bit_length() + 1
VIEW_CLASSES = 2 * (len(_BEST_PROBS) + 1) * (len(_BEHIND_BEST) + 1)


def octaves(tokens: I64) -> I64:
    return np.frexp(np.minimum(tokens, _RAREST))[1].astype(np.int64)


def view_classes(view: ModelView) -> I64:
    logprobs = finite_logprobs(view)
    sureness = np.searchsorted(_BEST_PROBS, np.exp(logprobs[:, 1]))
    behind = np.searchsorted(_BEHIND_BEST, logprobs[:, 1] - logprobs[:, 0])
    return (sureness * (len(_BEHIND_BEST) + 1) + behind) * 2 + view.prompted


def bits(traits: I64) -> F32:
    """[tokens, TRAITS]"""
    return (traits[:, None] >> np.arange(TRAITS) & 1).astype(np.float32)


def stored() -> dict[str, dict[str, list[float]]]:
    """For the text alone and with the model, the logarithms of the factors of each sort."""
    return dict(json.loads(files(__package__).joinpath("entropy.json").read_text()))


@cache
def _tables(with_model: bool) -> dict[str, F32]:
    """The factors, laid out so that a token's traits or its id look one up."""
    logs = {
        name: np.array(each) for name, each in stored()["model" if with_model else "text"].items()
    }
    for name in ("traits", "traits_before"):
        logs[name] = bits(np.arange(2**TRAITS)) @ logs[name]
    logs["id"] = logs["octave_of_id"][octaves(np.arange(_RAREST + 1))]
    return {name: np.exp(each).astype(np.float32) for name, each in logs.items()}


def nats(text: Candidate) -> F32:
    """[tokens]"""
    tables = _tables(text.view is not None)
    found = tables["traits"].take(text.traits)
    found[1:] *= tables["traits_before"].take(text.traits[:-1])
    found *= tables["id"].take(text.tokens, mode="clip")
    found *= tables["longest_repeat"].take(text.repeats.longest)
    if text.view:
        found *= tables["view"].take(view_classes(text.view))
    return found
