"""The context automaton: a state is a lane and the last few tokens of the output.

A detector reads the state off the text, so it spends no evidence on finding its place.
`wepa_kernels.reference.contexts` defines the states and their subkeys.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from wepa_kernels.layout import U32
from wepa_vllm.automata.base import Automaton
from wepa_vllm.automata.shapes import ContextShape


@dataclass(frozen=True)
class Context(Automaton):
    shape: ContextShape = field(default_factory=ContextShape)

    @cached_property
    def siphash_key(self) -> U32:
        """[4] the words that turn a state into its subkey. As secret as the key."""
        return np.frombuffer(self.derive("states", b"", 16), "<u4").astype(np.uint32)
