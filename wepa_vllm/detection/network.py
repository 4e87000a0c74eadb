"""The two small networks that turn a token's features into its part of the prior."""

import json
from dataclasses import dataclass
from functools import cache
from importlib.resources import files

import numpy as np

from wepa_kernels.layout import COMPONENTS, F32, REGIMES

ADVANCES = 4  # a token was inserted, or follows the last with 0, 1 or 2 tokens cut out
# The outputs, each with a value for every regime. Only the network with the model has the last two.
ADVANCE = slice(0, ADVANCES)
ALONE = slice(ADVANCE.stop, ADVANCE.stop + COMPONENTS)  # the mixture for a token without rivals
RACED = slice(ALONE.stop, ALONE.stop + COMPONENTS)  # and for one with them
RACE_GAIN = RACED.stop  # in its first lane: how much more the race is likely to show

_ROWS = 24  # in one product; for a larger one, BLAS would wake threads that spin beside ours


@dataclass(frozen=True)
class Network:
    layers: list[tuple[F32, F32]]  # weights [inputs, outputs], and biases
    jumps: F32  # [2, 2, REGIMES] at a sentence's and a line's start: a short and a long jump

    def __call__(self, features: F32) -> F32:
        """[tokens, features] -> logits [tokens, outputs, REGIMES]"""
        values = np.zeros((-(-len(features) // _ROWS), _ROWS, features.shape[1]), np.float32)
        values.reshape(-1, features.shape[1])[: len(features)] = features
        for weights, biases in self.layers[:-1]:
            values = np.tanh(values @ weights + biases)
        weights, biases = self.layers[-1]
        logits = values @ weights + biases
        return logits.reshape(-1, len(biases) // REGIMES, REGIMES)[: len(features)]


@cache
def network(with_model: bool) -> Network:
    stored = json.loads(files(__package__).joinpath("weights.json").read_text())
    own = stored["model" if with_model else "text"]
    layers = [(np.array(w, np.float32), np.array(b, np.float32)) for w, b in own["layers"]]
    return Network(layers, np.array(own["jumps"], np.float32))
