"""The paper's automaton: a ring of states, each with noise for every token.

A text starts in any state, and each token moves it 1 to `degree` states on. The noise of a state
decides its token. `wepa_kernels.reference` defines both the walk and the noise from the subkeys.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from wepa_kernels.layout import U32
from wepa_vllm.automata.base import Automaton
from wepa_vllm.automata.shapes import RingShape


@dataclass(frozen=True)
class Ring(Automaton):
    shape: RingShape = field(default_factory=RingShape)

    @cached_property
    def subkeys(self) -> U32:
        """[4, states]: 128 independent bits for each state. As secret as the key."""
        words = np.frombuffer(self.derive("states", b"", 16 * self.shape.states), "<u4")
        return words.reshape(self.shape.states, 4).T.astype(np.uint32, order="C")
