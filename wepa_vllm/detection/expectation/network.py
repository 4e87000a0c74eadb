"""The small networks that turn a token's features into what is expected of it.

Each kind of key has two, one for a text alone and one for a text with a model's view. They are in
the `weights.json` of that kind's folder.
"""

import json
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from itertools import zip_longest
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from wepa_kernels import cpu
from wepa_kernels.layout import COMPONENTS, F32, REGIMES

# The outputs, each with a value for every regime. Only a network with the model has the last two.
EDITS = slice(0, 4)  # what edits did to the token's state; each kind of key reads these its own way
ALONE = slice(EDITS.stop, EDITS.stop + COMPONENTS)  # the mixture for a token without rivals
RACED = slice(ALONE.stop, ALONE.stop + COMPONENTS)  # and for one with them
RACE_GAIN = RACED.stop  # in its first regime: how much more the race is likely to show

_BLAS = ThreadpoolController().select(user_api="blas")
_LIMITING = threading.Lock()  # the limit holds for the whole process


@dataclass(frozen=True)
class Network:
    layers: list[tuple[F32, F32]]  # weights [inputs, outputs], and biases

    def __call__(self, features: F32) -> F32:
        """[tokens, features] -> logits [tokens, outputs, REGIMES]"""
        values = features
        with _LIMITING, _BLAS.limit(limits=1):  # further threads would spin beside our kernels
            for weights, biases in self.layers[:-1]:
                values = values @ weights
                cpu.tanh.activate(values, biases)
            weights, biases = self.layers[-1]
            logits = values @ weights
        logits += biases
        return logits.reshape(len(features), -1, REGIMES)


def stored(package: str, with_model: bool) -> dict[str, Any]:
    """What the fit wrote for one of the two networks in `package`."""
    both = json.loads(files(package).joinpath("weights.json").read_text())
    return both["model" if with_model else "text"]


@cache
def network(package: str, with_model: bool, names: Callable[[bool], list[str]]) -> Network:
    """One of the two networks in `package`, which must take the features that `names` gives."""
    weights = stored(package, with_model)
    for ours, theirs in zip_longest(names(with_model), weights.get("features", [])):
        if ours != theirs:
            raise ValueError(
                f"the weights of {package} were fitted on the feature {theirs} where the code has "
                f"{ours}; fit them again with `python -m fitting`"
            )
    layers = weights["layers"]
    return Network([(np.array(w, np.float32), np.array(b, np.float32)) for w, b in layers])
